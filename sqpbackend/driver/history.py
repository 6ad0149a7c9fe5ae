"""The record of a solve, and the best point in it."""

import math
from dataclasses import replace
from typing import Any

from sqpbackend.algorithms import Iterate
from sqpbackend.arrays import largest

COLUMNS = ("iter", "obj", "inf_pr", "inf_du", "d_norm", "batch", "n_samples", "t_wall", "noise")


class History:
    """`sense` is -1 where the user maximises, so that objectives read as they wrote them."""

    def __init__(self, sense: float, feasibility: float) -> None:
        self.rows: list[tuple] = []
        self.best: Iterate | None = None
        self.latest: Iterate | None = None
        self.sense, self._feasibility = sense, feasibility

    def record(self, iterate: Iterate, samples: int, seconds: float) -> tuple:
        iterate = replace(iterate, face=None) if iterate.face else iterate  # which may be huge
        moved = 0.0 if self.latest is None else largest(iterate.x - self.latest.x)
        row = (
            len(self.rows),
            self.sense * iterate.objective,
            iterate.violation,
            iterate.error,
            moved,
            iterate.batch,
            samples,
            seconds,
            iterate.noise,
        )
        self.rows.append(row)
        self.latest = iterate
        if self.best is None or (math.isfinite(moved) and not self._beats(self.best, iterate)):
            self.best = iterate
        return row

    def columns(self) -> dict[str, list[Any]]:
        return {name: [row[i] for row in self.rows] for i, name in enumerate(COLUMNS)}

    def _beats(self, old: Iterate, new: Iterate) -> bool:
        """The newest point stands unless an earlier one, judged on as many draws, dominates it."""
        if new.ready is None or old.batch < new.batch or old.rows is not new.rows:
            return False  # too noisy to compare
        if not old.violation <= max(new.violation, self._feasibility):
            return False
        if new.violation <= self._feasibility:
            return old.objective < new.objective and old.error < new.error
        return old.objective <= new.objective or old.error + old.noise < new.error
