"""Rerun the published experiments: prints Markdown tables and saves figures.

python -m benchmarks.papers --libsvm FOLDER            # the quick form
python -m benchmarks.papers --libsvm FOLDER --full     # the papers' own sizes and repetitions
"""

import argparse
import importlib
import time
from pathlib import Path

import matplotlib

METHODS = ["tr_stosqp", "sisqo", "tr_sqp_storm", "active_set", "ss_sqp"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=", ".join(METHODS))
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--iterations", type=int, default=10**9, help="cut every run short")
    parser.add_argument("--libsvm", type=Path, help="folder of LIBSVM tables; skipped if omitted")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    arguments = parser.parse_args()
    for method in set(arguments.methods) - set(METHODS):
        parser.error(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    if arguments.libsvm and not arguments.libsvm.is_dir():
        parser.error(f"--libsvm: {arguments.libsvm} is not a folder")
    matplotlib.use("Agg")
    arguments.figures.mkdir(parents=True, exist_ok=True)
    for method in arguments.methods or METHODS:
        started = time.process_time()
        print(f"\n## {method}\n", flush=True)
        experiments = importlib.import_module(f"benchmarks.papers.{method}")
        experiments.run(arguments.full, arguments.iterations, arguments.libsvm, arguments.figures)
        print(f"\n{method} took {time.process_time() - started:.0f} CPU seconds.", flush=True)


if __name__ == "__main__":
    main()
