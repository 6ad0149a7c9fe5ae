"""Rerun the published experiments: prints Markdown tables and saves figures.

python -m benchmarks.papers --libsvm FOLDER            # the quick form
python -m benchmarks.papers --libsvm FOLDER --full     # the papers' run lengths and repetitions
"""

import argparse
import importlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib

from benchmarks.papers.campaign import Campaign

METHODS = ["tr_stosqp", "sisqo", "tr_sqp_storm", "active_set", "ss_sqp"]


def main() -> None:
    arguments = _parse()
    matplotlib.use("Agg")
    arguments.figures.mkdir(parents=True, exist_ok=True)
    # Each worker has one core, and its matrices are too small for more.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    executor = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"))
    try:
        for method in arguments.methods or METHODS:
            print(f"\n## {method}\n", flush=True)
            campaign = Campaign(
                executor,
                arguments.figures,
                arguments.full,
                arguments.iterations,
                arguments.tables,
                arguments.store,
            )
            importlib.import_module(f"benchmarks.papers.{method}").run(campaign)
            print(f"\n{method} took {campaign.cpu_seconds:,.0f} CPU seconds.", flush=True)
    finally:
        executor.shutdown(cancel_futures=True)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=", ".join(METHODS))
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--iterations", type=_positive, help="cut every run short")
    parser.add_argument("--libsvm", type=Path, help="folder of LIBSVM tables; skipped if omitted")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"))
    parser.add_argument("--workers", type=_positive, help="processes; by default one for each core")
    parser.add_argument(
        "--store",
        type=Path,
        help="folder that keeps finished runs, so that the same command resumes;\n"
        "empty it after changing the code or the tables",
    )
    arguments = parser.parse_args()
    for method in set(arguments.methods) - set(METHODS):
        parser.error(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    arguments.tables = ()
    if folder := arguments.libsvm:
        paths = sorted(folder.resolve().glob("*.txt"), key=lambda path: (path.stat().st_size, path))
        if not paths:
            parser.error(f"--libsvm: {folder} is not a folder of .txt tables; see models/libsvm.py")
        arguments.tables = tuple(paths)
    return arguments


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)


if __name__ == "__main__":
    main()
