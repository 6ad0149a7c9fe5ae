"""What one rerun of the experiments covers, and the running of its independent jobs."""

import hashlib
import pickle
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

Result = TypeVar("Result")
Key = tuple[Any, ...]


@dataclass
class Campaign:
    executor: Executor
    figures: Path
    full: bool = False
    most_iterations: int | None = None
    tables: tuple[Path, ...] = ()  # LIBSVM files, smallest first
    store: Path | None = None  # where finished jobs are kept and looked for
    cpu_seconds: float = 0.0  # of all jobs so far, stored ones included

    def iterations(self, full: int, quick: int) -> int:
        planned = full if self.full else quick
        return min(planned, self.most_iterations or planned)

    def map(
        self, job: Callable[..., Result], keys: Iterable[Key], *common: Any
    ) -> dict[Key, Result]:
        """`job(*key, *common)` for each key. The arguments' `repr` names the stored result."""
        keys = list(keys)
        futures = [self.executor.submit(_run, job, (*key, *common), self.store) for key in keys]
        finished = as_completed(futures)
        for future in tqdm(finished, job.__name__, len(futures), leave=False, disable=None):
            self.cpu_seconds += future.result()[1]
        return {key: future.result()[0] for key, future in zip(keys, futures, strict=True)}


def _run(job: Callable[..., Result], arguments: Key, store: Path | None) -> tuple[Result, float]:
    digest = hashlib.sha256(repr(arguments).encode()).hexdigest()[:24]
    path = store and store / f"{job.__module__}.{job.__name__}" / digest
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    started = time.process_time()
    outcome = job(*arguments), time.process_time() - started
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part")
        unfinished.write_bytes(pickle.dumps(outcome))
        unfinished.replace(path)
    return outcome
