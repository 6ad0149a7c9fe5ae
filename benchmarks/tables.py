"""Results as Markdown, ready for the manual."""

from collections.abc import Iterable, Sequence


def print_table(heading: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Floats get three significant digits. Rows are printed as they come."""
    print()
    _print_row(heading)
    _print_row(["---"] * len(heading))
    for row in rows:
        _print_row(row)
    print()


def _print_row(cells: Sequence[object]) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
