"""The kernel's interface, on both paths."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import llvmlite.binding as llvm
import numpy as np
import pytest

from models.logistic import logistic
from models.pendulum import pendulum
from sqpbackend.errors import ModelError
from sqpbackend.kernel import Kernel, graph, native

both_paths = pytest.mark.parametrize("compile", [True, False])
POINT = np.array([0.1, -0.7])


def function_of(build, kind=ca.SX, point_size=2, draw_size=2):
    x, xi = kind.sym("x", point_size), kind.sym("xi", draw_size)
    return ca.Function("f", [x, xi], [build(x, xi)])


def mixed(x, xi):
    return ca.vertcat(ca.sin(x[0] * xi[0]), x[0] / 3, 1e9 + xi[1], 0.1, xi[0], x[1])


def mixed_by_numpy(draws):
    a, b = draws.T
    columns = np.sin(POINT[0] * a), POINT[0] / 3, 1e9 + b, 0.1, a, POINT[1]
    return np.column_stack(np.broadcast_arrays(*columns))


def normal(count, width=2):
    return np.random.default_rng(count).normal(size=(count, width))


@both_paths
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("count", [1, 3, 31, 32, 33, 64, 700])
def test_summary_matches_numpy(compile, weighted, count):
    bound, draws = Kernel(function_of(mixed), compile).bind(POINT), normal(count)
    weights = np.random.default_rng(0).random(count) if weighted else None
    values = mixed_by_numpy(draws)
    np.testing.assert_allclose(bound.each(draws), values, rtol=1e-15)
    summary = bound.summarize(draws, weights, spread=True)
    centred = values - values[0]
    offset = np.average(centred, axis=0, weights=weights)
    variance = np.average((centred - offset) ** 2, axis=0, weights=weights)
    assert summary.weight == pytest.approx(weights.sum() if weighted else count)
    np.testing.assert_allclose(summary.mean, values[0] + offset, rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(summary.squares / summary.weight, variance, rtol=1e-7)
    np.testing.assert_allclose([summary.low, summary.high], [values.min(0), values.max(0)])
    assert summary.mean[1::2].tolist() == [POINT[0] / 3, 0.1, POINT[1]]
    assert not summary.squares[1::2].any()
    plain = bound.summarize(draws, weights)
    assert plain.squares is plain.low is plain.high is None
    np.testing.assert_array_equal(plain.mean, summary.mean)


@both_paths
def test_merging_parts_gives_the_whole(compile):
    bound, draws = Kernel(function_of(mixed), compile).bind(POINT), normal(100)
    merged = bound.summarize(draws[:0], spread=True)
    for part in np.split(draws, [1, 1, 80]):
        merged = merged.merge(bound.summarize(part, spread=True))
    whole = bound.summarize(draws, spread=True)
    for name in ("weight", "mean", "squares", "low", "high"):
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), rtol=1e-7)
    assert not merged.squares[1::2].any()


@both_paths
def test_a_far_draw_of_no_weight_costs_no_accuracy(compile):
    bound = Kernel(function_of(lambda x, xi: xi[0]), compile).bind(POINT)
    draws = np.array([[1e20, 0], [1, 0], [3, 0]])
    summary = bound.summarize(draws, np.array([0.0, 1, 1]), spread=True)
    assert (summary.mean[0], summary.squares[0]) == (2, 2)


@both_paths
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("row", [0, 17, 299])
def test_an_invalid_draw_shows_in_the_mean_and_leaves_no_trace(compile, bad, row):
    bound = Kernel(function_of(lambda x, xi: ca.vertcat(1 / xi[1], xi[0])), compile).bind(POINT)
    draws = np.ones((300, 2))
    draws[row, 0] = bad
    for weights in (None, np.ones(300), 1.0 * (np.arange(300) != row)):
        assert np.isfinite(bound.summarize(draws, weights).mean).tolist() == [True, False]
        clean = bound.summarize(draws[1:4], None if weights is None else weights[1:4], True)
        assert (clean.mean.tolist(), clean.squares.tolist()) == ([1, 1], [0, 0])


@both_paths
@pytest.mark.parametrize(("point_size", "draw_size"), [(0, 2), (2, 0), (0, 0), (3, 1001)])
def test_empty_and_wide_inputs(compile, point_size, draw_size):
    def build(x, xi):
        return ca.vertcat(1 + ca.sumsqr(x), 2 * xi)

    kernel = Kernel(function_of(build, ca.SX, point_size, draw_size), compile)
    draws, bound = normal(37, draw_size), kernel.bind(np.ones(point_size))
    expected = np.column_stack([np.full(37, 1 + point_size), 2 * draws])
    np.testing.assert_array_equal(bound.each(draws), expected)
    np.testing.assert_allclose(bound.summarize(draws).mean, expected.mean(axis=0), atol=1e-14)
    assert bound.each(draws[:0]).shape == (0, 1 + draw_size)


@both_paths
def test_no_outputs(compile):
    bound = Kernel(function_of(lambda x, xi: ca.SX(0, 1)), compile).bind(POINT)
    assert bound.each(normal(3)).shape == (3, 0)
    assert bound.summarize(normal(3), spread=True).mean.shape == (0,)


@both_paths
def test_a_memory_map_is_read_in_place(compile, tmp_path):
    np.save(tmp_path / "table.npy", normal(200_000))
    table = np.load(tmp_path / "table.npy", mmap_mode="r")
    bound = Kernel(function_of(mixed), compile).bind(POINT)
    bound.summarize(table[:1000], spread=True)
    tracemalloc.start()
    summary = bound.summarize(table, spread=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < table.nbytes / 10
    assert summary.mean[4] == pytest.approx(table[:, 0].mean())


@both_paths
def test_results_do_not_depend_on_threads_history_or_pickling(compile):
    kernel = Kernel(function_of(mixed, ca.MX), compile)
    batches = [normal(count) for count in range(1, 4000, 97)]
    point = POINT.copy()
    bound = kernel.bind(point)
    point[:] = 5
    kernel.bind(point)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda draws: bound.summarize(draws, spread=True), batches))
    copy = pickle.loads(pickle.dumps(kernel))
    assert copy.path == kernel.path == ("compiled" if compile else "casadi")
    for draws, summary in zip(batches[::-1], together[::-1], strict=True):
        alone = copy.bind(POINT).summarize(draws, spread=True)
        np.testing.assert_array_equal([alone.mean, alone.squares], [summary.mean, summary.squares])


@pytest.mark.parametrize("problem", [pendulum(), logistic(rows=10)], ids=["pendulum", "logistic"])
def test_reference_gradients_agree_with_casadi(problem):
    x, xi, f = (problem.nlp[key] for key in ("x", "xi", "f"))
    function = ca.Function("f", [x, xi], [ca.vertcat(f, ca.gradient(f, x))], {"cse": True})
    point, draws = 0.3 * normal(1, x.numel())[0], normal(70, xi.numel())
    expected = function.map(70)(point, draws.T).full().T
    np.testing.assert_allclose(Kernel(function).bind(point).each(draws), expected, atol=1e-12)


def test_an_unfamiliar_serialisation_falls_back_to_asking(monkeypatch):
    function = function_of(lambda x, xi: ca.cumsum(0.3 * xi * x[0]), draw_size=100)
    expected = Kernel(function).bind(POINT).each(normal(5, 100))
    serialize = ca.Function.serialize
    monkeypatch.setattr(ca.Function, "serialize", lambda self: serialize(self)[::-1])
    assert graph._decode_records(function) is None
    np.testing.assert_array_equal(Kernel(function).bind(POINT).each(normal(5, 100)), expected)


def test_operations_leave_out_hoisted_work_and_compile_nothing(monkeypatch):
    monkeypatch.setattr(native, "host", None)
    assert Kernel(function_of(lambda x, xi: ca.exp(ca.sumsqr(x)) * ca.sin(xi[0]))).operations == 2


def test_a_system_that_forbids_generated_code_gets_casadi(monkeypatch):
    def refuse():
        raise PermissionError

    monkeypatch.setattr(llvm, "check_jit_execution", refuse)
    monkeypatch.setattr(native, "host", native.new_host)
    kernel = Kernel(function_of(mixed))
    assert "forbids" in kernel.description
    np.testing.assert_allclose(kernel.bind(POINT).each(normal(3)), mixed_by_numpy(normal(3)))


def decay(rate):
    y, p = ca.MX.sym("y"), ca.MX.sym("p")
    options = {"abstol": 1e-10, "reltol": 1e-10}
    integrator = ca.integrator("I", "cvodes", {"x": y, "p": p, "ode": -p * y}, 0, 1, options)
    return integrator(x0=1, p=rate)["xf"]


def tent(x):
    return ca.interpolant("tent", "linear", [[-9, 0, 9]], 1)(x, [9, 0, 9])


def called(function, x):
    y = ca.SX.sym("y")
    return ca.Function("inner", [y], [function(y)], {"never_inline": True})(x)


@pytest.mark.parametrize(
    ("build", "kinks"),
    [
        (lambda x, xi: ca.fabs(x[0] - xi[0]), True),
        (lambda x, xi: ca.fmax(x[0], xi[0]), True),
        (lambda x, xi: ca.if_else(x[0] < xi[0], 1, 2), True),
        (lambda x, xi: ca.fabs(x[0]) * ca.floor(xi[0]), False),
        (lambda x, xi: ca.fabs(x[0] - xi[0]) + decay(xi[1]), True),
        (lambda x, xi: ca.fabs(x[0]) + decay(x[0] * xi[1]), False),
        (lambda x, xi: tent(x[0] + xi[0]), True),
        (lambda x, xi: tent(x[0]) + xi[0], False),
        (lambda x, xi: called(ca.fabs, x[0] + xi[0]), True),
    ],
)
def test_kinks(build, kinks):
    assert Kernel(function_of(build, ca.MX)).has_kinks is kinks


@pytest.mark.parametrize(
    ("of_gap", "is_so"),
    [
        (lambda gap: ca.fmax(gap, 0) ** 2 + ca.fmin(0, gap + 1) ** 2, True),
        (lambda gap: ca.fmax(gap, 1) ** 2, False),
        (lambda gap: ca.fmax(gap, 0), False),
        (lambda gap: ca.fmax(gap, 0) ** 2 + ca.fabs(gap), False),
    ],
)
def test_squared_hinges(of_gap, is_so):
    kernel = Kernel(function_of(lambda x, xi: of_gap(x[0] - xi[0])))
    assert kernel.has_only_squared_hinges is is_so


@pytest.mark.parametrize(
    ("inner", "truth", "words"),
    [
        (decay, lambda z: np.exp(-z), "an integrator"),
        (tent, np.abs, "an interpolant"),
        (lambda z: called(ca.sin, z), np.sin, "a call"),
        (lambda z: ca.solve(ca.diag(ca.vertcat(z, 1)), ca.DM([1, 1]), "qr")[0], np.reciprocal, ""),
    ],
)
def test_graphs_that_cannot_be_expanded(inner, truth, words):
    kernel, draws = Kernel(function_of(lambda x, xi: inner(x[0] + xi[1]), ca.MX)), normal(7)
    assert words in kernel.description
    assert kernel.operations > 0
    values = kernel.bind(POINT).each(draws)[:, 0]
    np.testing.assert_allclose(values, truth(POINT[0] + draws[:, 1]), rtol=1e-6)


class Root(ca.Callback):
    def __init__(self):
        ca.Callback.__init__(self)
        self.construct("root", {})

    def eval(self, arguments):
        if float(arguments[0]) < 0:
            raise ArithmeticError("negative input")
        return [ca.sqrt(arguments[0])]


def test_a_raising_callback_raises_and_recovers():
    root = Root()
    kernel = Kernel(function_of(lambda x, xi: root(xi[0]), ca.MX))
    assert (kernel.path, "a callback" in kernel.description) == ("casadi", True)
    bound = kernel.bind(POINT)
    with pytest.raises(RuntimeError, match="negative input"):
        bound.summarize(np.array([[4.0, 0], [-1, 0]]))
    with ThreadPoolExecutor(2) as pool:
        summaries = pool.map(bound.summarize, [np.array([[4.0, 0], [16, 0]] * 20)] * 4)
        assert [summary.mean[0] for summary in summaries] == [3] * 4


def test_a_failed_assertion_in_the_graph_gives_nan():
    function = function_of(lambda x, xi: xi[0].attachAssert(xi[0] > 0, "not positive"), ca.MX)
    values = Kernel(function).bind(POINT).each(np.array([[2.0, 0], [-1, 0]]))
    np.testing.assert_array_equal(values, [[2], [np.nan]])


def test_bad_shapes_are_named():
    kernel = Kernel(function_of(mixed))
    with pytest.raises(ModelError, match="point has 3 entries"):
        kernel.bind(np.ones(3))
    with pytest.raises(ModelError, match=r"shape \(count, 2\)"):
        kernel.bind(POINT).each(np.ones((2, 3)))
    with pytest.raises(ModelError, match="one for each"):
        kernel.bind(POINT).summarize(np.ones((4, 2)), np.ones(3))
    with pytest.raises(ModelError, match="dense columns"):
        Kernel(function_of(lambda x, xi: ca.vertcat(x, ca.SX(1, 1))))


@pytest.mark.parametrize("spread", [False, True])
def test_a_grid_of_points_and_groups_holds_each_ones_summary(spread):
    x, xi, rng = ca.SX.sym("x", 2), ca.SX.sym("xi", 3), np.random.default_rng(0)
    function = ca.Function("f", [x, xi], [ca.vertcat(ca.exp(x[0]) * xi + x[1], x[0] ** 2, 3)])
    points, groups = rng.normal(size=(4, 2)), rng.normal(size=(5, 37, 3))
    grid = Kernel(function).summarize_grid(points, groups, spread)
    for point, found in zip(points, grid, strict=True):
        for draws, rows in zip(groups, found, strict=True):
            values = function(point, draws.T).full().T
            truth = [values.mean(0), 37 * values.var(0), values.min(0), values.max(0)]
            np.testing.assert_allclose(rows, truth if spread else truth[:1], 1e-12, 1e-14)
