"""The only loop: budgets, the stopping test, the history and the log."""

from sqpbackend.driver.loop import run
from sqpbackend.driver.result import Result

__all__ = ["Result", "run"]
