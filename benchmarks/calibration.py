"""How often claims of success and intervals for the objective are true.

python -m benchmarks.calibration [--seeds 200] [--loosen 1] [PROBLEM ...]
"""

import argparse
from dataclasses import dataclass

import sqpbackend
from benchmarks.tables import print_table
from models.closed_form import PROBLEMS, ClosedForm


@dataclass
class Tally:
    succeeded: int = 0
    within_tol: int = 0
    within_bound: int = 0
    covered: int = 0
    samples: int = 0


def calibrate(problem: ClosedForm, sampling: str, seeds: int, loosen: float = 1.0) -> Tally:
    tally, tol = Tally(), loosen * problem.tol
    options = {"distribution": problem.distribution, "tol": tol, "sampling": sampling}
    for seed in range(seeds):
        solver = sqpbackend.nlpsol(
            "S", "stosqp", problem.nlp, {**options, "seed": seed, "print_level": 0}
        )
        solution, stats = solver(**problem.arguments), solver.stats()
        tally.samples += stats["n_samples"]
        if stats["success"]:
            error, (low, high) = problem.true_error(solution), stats["f_interval"]
            tally.succeeded += 1
            tally.within_tol += error <= tol
            tally.within_bound += error <= stats["stationarity_bound"]
            tally.covered += low <= problem.true_value(solution["x"]) <= high
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--loosen", type=float, default=1.0, help="multiplies each tolerance")
    arguments = parser.parse_args()

    def row(name: str, sampling: str) -> list:
        tally = calibrate(PROBLEMS[name](), sampling, arguments.seeds, arguments.loosen)
        counts = tally.succeeded, tally.within_tol, tally.within_bound, tally.covered
        return [name, sampling, *counts, f"{tally.samples // arguments.seeds:,}"]

    print_table(
        [
            "problem",
            "sampling",
            "succeed",
            "within `tol`",
            "within the bound",
            "interval covers",
            "mean samples",
        ],
        (row(name, sampling) for name in arguments.names for sampling in ("plain", "sobol")),
    )


if __name__ == "__main__":
    main()
