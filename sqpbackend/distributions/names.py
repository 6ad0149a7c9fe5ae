"""Matching a table's column names, or a dict's keys, to the names of the random entries."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from sqpbackend.errors import ModelError

Names = Sequence[Hashable]


def _spelling(name: Hashable) -> str:
    """What is left of a name after a trip through a CSV file: 1 is "1", (1, "a") is "1,a"."""
    text = ",".join(map(str, name)) if isinstance(name, tuple) else str(name)
    parts = text.strip("\ufeff\u200b").strip().removeprefix("(").removesuffix(")").split(",")
    return ",".join(re.sub(r"^(-?\d+)\.0+$", r"\1", p.strip().strip("'\"").strip()) for p in parts)


def _loose_spelling(name: Hashable) -> str:
    return re.sub(r"[\s_]+", "", _spelling(name)).casefold()


def locate(given: Names, names: Names) -> list[int | None]:
    """Where each given name is in `names`: exactly, or else by a spelling that only one has."""
    found: list[int | None] = [None] * len(given)
    spellings: list[Callable[[Hashable], Any]] = [lambda name: name, _spelling, _loose_spelling]
    for spell in spellings:
        if None not in found:
            break
        places: dict[Any, int | None] = {}
        for place, key in enumerate(map(spell, names)):
            places[key] = None if key in places else place
        found = [places.get(spell(given[i])) if at is None else at for i, at in enumerate(found)]
    return found


def order_by_name(given: Names, names: Names, subject: str, advice: str) -> list[int]:
    """The position in `given` of each of `names`. Anything but a one-to-one match is an error."""
    positions: dict[int, int] = {}
    extra = []
    for position, place in enumerate(locate(given, names)):
        if place is None or place in positions:
            extra.append(given[position])
        else:
            positions[place] = position
    missing = [name for place, name in enumerate(names) if place not in positions]
    if extra or missing:
        faults = {"missing": missing, "unknown or repeated": extra}
        listed = "; ".join(f"{fault} {listing(some)}" for fault, some in faults.items() if some)
        raise ModelError(f"{subject} do not match its entries: {listed}. {advice}")
    return [positions[place] for place in range(len(names))]


def listing(names: Names) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return ", ".join(repr(name) for name in names[:6]) + more
