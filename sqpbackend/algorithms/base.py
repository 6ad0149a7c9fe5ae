"""The contract between an algorithm and the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from sqpbackend import option_declarations
from sqpbackend.arrays import Array
from sqpbackend.linalg.face import Face
from sqpbackend.oracle import Batch, Estimate, Oracle
from sqpbackend.oracle.accuracy import Accuracy
from sqpbackend.oracle.blend import Blend
from sqpbackend.problem import Problem

State = TypeVar("State")


@dataclass(frozen=True)
class Task:
    """What an algorithm is given. Call `checkpoint` inside long loops; it may end the solve."""

    problem: Problem
    oracle: Oracle
    accuracy: Accuracy
    checkpoint: Callable[[], None]


@dataclass(slots=True)
class Iterate:
    """What an algorithm tells the driver after a step. Its arrays must not change afterwards."""

    x: Array
    objective: float  # the latest estimate, or NaN
    violation: float  # the largest constraint violation
    error: float  # the algorithm's own estimate of the stationarity error, or NaN
    batch: int  # draws behind that estimate
    # True asks for the stopping test, with the multipliers below. False declines it. None leaves
    # the timing to the driver, which then makes the point feasible and fits multipliers itself.
    ready: bool | None = None
    lam_g: Array | None = None
    lam_x: Array | None = None
    test_size: int = 0  # draws that the test is likely to need, if more than `batch`
    noise: float = 0.0  # how wrong `error` may be through sampling
    sample: Batch | None = None  # the draws to which `x` was fitted, if there are such
    rounded: Oracle | None = None  # the objective to test, if `x` lies on its rounded kinks
    blend: Blend | None = None  # the subgradient to test, if `x` lies on a kink
    samples_needed: float = 0.0  # a low estimate of what finishing will take, if known
    rows: Problem | None = None  # the constraints to which `x` was fitted, if some are sampled
    face: Face | None = None  # the last step's factors, which the test uses if they are its own


class Algorithm(ABC, Generic[State]):
    """A method is `start`, then `step` over a state of its own, and a `report` of that state.

    It never claims success. To give up it raises `Stop`.
    """

    Settings: ClassVar[type] = option_declarations.Settings
    default_max_iter: ClassVar[int] = 1_000_000
    takes_inequalities: ClassVar[bool] = True

    def __init__(self, task: Task, settings: Any) -> None:
        self.task, self.settings = task, settings
        self.problem, self.oracle = task.problem, task.oracle

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def step(self, state: State) -> State: ...

    @abstractmethod
    def report(self, state: State) -> Iterate: ...

    def departures_from_paper(self) -> list[str] | None:
        """Our additions that are on in this run, in a few words each. None if it has no paper."""
        return None

    def candidate(self, state: State) -> Array:
        """The point to test, if not the latest one: an average of iterates, say."""
        return self.report(state).x

    def confirms(self, x: Array, lam_g: Array, lam_x: Array, tolerance: float) -> bool:
        """A last word on a point that passed the stopping test, for stricter conditions."""
        return True

    def after_failed_test(self, state: State, estimate: Estimate, tolerance: float) -> State:
        """Hears that the candidate failed. `estimate` is the test's, with its spread."""
        return state
