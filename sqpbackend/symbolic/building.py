"""Lets one thread at a time build graphs, since CasADi releases the GIL while it does.

Nothing is solved or waited for under the lock, so a solve may run inside another's callback, on
any thread.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

from sqpbackend.symbolic.interrupts import interruptibly, noting_interrupts

T = TypeVar("T")

BUILDING = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it from a thread that it lacks
    os.register_at_fork(
        before=BUILDING.acquire, after_in_parent=BUILDING.release, after_in_child=BUILDING.release
    )

_clock: ContextVar[Callable[[], None]] = ContextVar("clock", default=lambda: None)
_BETWEEN_LOOKS = 2048  # nodes: some tens of milliseconds


@contextmanager
def watching_time(check: Callable[[], None]) -> Iterator[None]:
    """Meanwhile, long walks over graphs on this thread call `check`, which may raise."""
    token = _clock.set(check)
    try:
        yield
    finally:
        _clock.reset(token)


def watched(nodes: Iterable[T]) -> Iterator[T]:
    for count, node in enumerate(nodes, 1):
        if not count % _BETWEEN_LOOKS:
            _clock.get()()
        yield node


class built_once(Generic[T]):
    """A `cached_property` that holds the lock, and keeps nothing from an interrupted attempt."""

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build, self._name, self.__doc__ = build, build.__name__, build.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        with BUILDING:
            if self._name not in vars(instance):
                with noting_interrupts():
                    vars(instance)[self._name] = interruptibly(self._build, instance)
            return vars(instance)[self._name]
