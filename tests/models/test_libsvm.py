import casadi as ca
import numpy as np
import pytest
from scipy import linalg, special

import sqpbackend
from models.libsvm import constrained_logistic, read_libsvm
from sqpbackend.errors import ModelError

rng = np.random.default_rng(0)
LABELS, FEATURES = rng.choice([2.0, 4.0], 40), rng.standard_normal((40, 8)).round(3)
EQUATIONS = rng.standard_normal((5, 9)).round(3)
LINES = [" ".join(map(str, row)) for row in [*np.column_stack((LABELS, FEATURES)), *EQUATIONS]]


def written(tmp_path, lines, encoding="utf-8", ending="\n"):
    path = tmp_path / "table.txt"
    path.write_bytes(ending.join(lines).encode(encoding))
    return path


@pytest.mark.parametrize("algorithm", ["auto", "tr_stosqp"])
def test_the_solution_meets_the_optimality_conditions(tmp_path, algorithm):
    problem = read_libsvm(written(tmp_path, LINES))
    options = {"distribution": problem.distribution, "print_level": 0, "algorithm": algorithm}
    solver = sqpbackend.nlpsol("S", "stosqp", problem.nlp, options)
    x = solver(**problem.arguments)["x"].full().ravel()
    signed = (LABELS - 3)[:, None] * FEATURES
    gradient = -special.expit(-signed @ x) @ signed / len(signed)
    assert solver.stats()["success"]
    assert EQUATIONS[:, 1:] @ x == pytest.approx(EQUATIONS[:, 0])
    assert gradient @ linalg.null_space(EQUATIONS[:, 1:]) == pytest.approx(0, abs=3e-6)


@pytest.mark.parametrize("margin", [-1e4, -2.0, 0.0, 2.0, 1e4])
def test_the_loss_and_its_derivatives_hold_at_any_margin(margin):
    nlp = constrained_logistic([0, 1], [[1], [1]], [[1]], [0]).nlp
    outputs = [nlp["f"], *ca.hessian(nlp["f"], nlp["x"])]
    found = ca.Function("loss", [nlp["x"], nlp["xi"]], outputs)(margin, [1, 1])
    miss = special.expit(-margin)
    expected = [np.logaddexp(0, -margin), miss * (1 - miss), -miss]
    assert [float(value) for value in found] == pytest.approx(expected)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\t\n\n")])
def test_encodings_and_blank_lines_change_nothing(tmp_path, encoding, ending):
    table = read_libsvm(written(tmp_path, LINES, encoding, ending)).distribution
    assert (table == np.column_stack((LABELS - 3, FEATURES))).all()


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([], "0 lines of numbers"),
        (LINES[:-5], "Append the equations"),
        ([*LINES, LINES[-1]], "two finite values"),
        (["label a b", *LINES], "line 1: 'label'"),
        ([LINES[0], "2 1 1", *LINES], "line 2 has 3 numbers, not 9"),
        (["1 1:0.5 3:2"], "index:value"),
        (["1 0,5 2"], "decimals with a point"),
        (["1 nan 2"], "'nan' is not a finite number"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, lines, words):
    with pytest.raises(ModelError, match=words):
        read_libsvm(written(tmp_path, lines))


def test_unreadable_files_and_wrong_shapes_are_explained(tmp_path):
    with pytest.raises(ModelError, match="Cannot read"):
        read_libsvm(tmp_path / "missing.txt")
    with pytest.raises(ModelError, match="not UTF-8"):
        read_libsvm(written(tmp_path, ["\xe9"], "latin-1"))
    with pytest.raises(ModelError, match="do not fit"):
        constrained_logistic(LABELS, FEATURES, EQUATIONS, EQUATIONS[:, 0])
