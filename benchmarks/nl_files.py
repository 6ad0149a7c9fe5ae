"""Solve AMPL .nl files, such as CUTE's in Pyomo/pyomo-model-libraries, and check each answer.

python -m benchmarks.nl_files [--noise 0.1] [--algorithm NAME] [--seconds 30] FILE ...

With noise s the objective is f(x) + s xi'x for standard normal xi, and tol is s / 50.
"""

import argparse
from collections import Counter
from pathlib import Path

import casadi as ca

import sqpbackend
from benchmarks.timing import timed
from models.truth import kkt_error


def load(path: Path) -> tuple[dict, dict]:
    reader = ca.NlpBuilder()
    reader.import_nl(str(path))
    outputs = [reader.f, ca.vcat([ca.MX(0, 1), *reader.g])]
    scalar = ca.Function("model", [ca.vcat(reader.x)], outputs).expand()
    (x,) = scalar.sx_in()
    numbers = reader.x_init, reader.x_lb, reader.x_ub, reader.g_lb, reader.g_ub
    arguments = dict(zip(["x0", "lbx", "ubx", "lbg", "ubg"], numbers, strict=True))
    return dict(zip("xfg", [x, *scalar(x)], strict=True)), arguments


def outcome(path: Path, noise: float, algorithm: str, seconds: float) -> tuple[str, float]:
    exact, arguments = load(path)
    nlp, options = dict(exact), {"algorithm": algorithm, "max_wall_time": seconds, "print_level": 0}
    if noise:
        size, nlp["xi"] = exact["x"].numel(), ca.SX.sym("xi", exact["x"].numel())
        nlp["f"] = exact["f"] + ca.dot(nlp["xi"], exact["x"])
        options["distribution"] = lambda rng, count: noise * rng.standard_normal((count, size))
        options["tol"] = noise / 50
    solver = sqpbackend.nlpsol("S", "stosqp", nlp, options)
    taken, solution = timed(solver, **arguments)
    if not solver.stats()["success"]:
        return solver.stats()["return_status"], taken
    is_true = (
        kkt_error(exact, solution, arguments, feasibility=1e-6) <= 1.01 * solver.stats()["tol"]
    )
    return "solved" if is_true else "claimed, but outside tol", taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--noise", type=float, default=0.0)
    parser.add_argument("--algorithm", default="auto")
    parser.add_argument("--seconds", type=float, default=30.0)
    given, verdicts = parser.parse_args(), Counter()
    for path in given.files:
        verdict, taken = outcome(path, given.noise, given.algorithm, given.seconds)
        verdicts[verdict] += 1
        print(f"{path.stem:12} {taken:6.2f} s  {verdict}", flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    main()
