"""Checking a user's array or DataFrame, and putting its columns in order, without copying it."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqpbackend.distributions import causes
from sqpbackend.distributions.names import Names, listing, locate, order_by_name
from sqpbackend.distributions.scenarios import Scenarios
from sqpbackend.distributions.tables import Cells, StoredTable, chunk_rows, shape_of
from sqpbackend.errors import ModelError

_REAL_KINDS = "biuf"


class RawTable:
    """A table of finite numbers whose columns have yet to be assigned to entries."""

    def __init__(self, spec: Any, label: str) -> None:
        source = spec.table if isinstance(spec, Scenarios) else spec
        self._weights = spec.weights if isinstance(spec, Scenarios) else None
        self._label = label
        self._subject = f"The table for {label}"
        self._source = source
        self._cells, self.columns = self._unpack(source)
        self.rows, self.width = shape_of(self._cells)
        if not self.rows or not self.width:
            raise ModelError(f"{self._subject} has no rows or no columns. Give a row per outcome.")
        self._check_layout()
        self._convert_objects()
        self._check_finite()

    def arranged(self, names: Names | None, all_names: Names) -> StoredTable:
        """Assign the columns to `names`; `all_names` includes those of other blocks."""
        if self._weights is not None and len(self._weights) != self.rows:
            raise ModelError(
                f"{self._subject} has {self.rows} rows but {len(self._weights)} weights. "
                "Give one weight per row."
            )
        if names is not None and self.uses(names, all_names):
            return StoredTable([self._cells[i] for i in self.order(names)], self._weights)
        if self.columns and causes.swallowed_row(self.columns):
            raise ModelError(
                f"{self._subject} has numbers for column names ({listing(self.columns)}), so its "
                "first row may have been taken for a header: read the file with header=None. If "
                "they are names, pass table.to_numpy() to use the columns in order."
            )
        return StoredTable(self._cells, self._weights)

    def uses(self, names: Names, all_names: Names = ()) -> bool:
        """Whether the columns are meant to be matched to `names`, and not taken in order."""
        if self.columns is None:
            return False
        # The labels 0, 1, ... that pandas makes up overlap indices 1, 2, ... only by accident.
        if self.columns == list(range(self.width)):
            return None not in locate(self.columns, names)
        return any(place is not None for place in locate(self.columns, all_names or names))

    def order(self, names: Names) -> list[int]:
        """The column that holds each of `names`."""
        return order_by_name(
            self.columns or [],
            names,
            f"The columns of the table for {self._label}",
            "Rename or select the columns, or pass table.to_numpy() to use them in order.",
        )

    def _unpack(self, source: Any) -> tuple[Cells, list[Any] | None]:
        if hasattr(source, "columns"):
            names = list(getattr(source, "column_names", source.columns))
            pairs = source.items() if hasattr(source, "iloc") else ((n, source[n]) for n in names)
            return [np.asarray(column) for _, column in pairs], names
        array = self._as_array(source)
        if array.dtype.names:
            return [array[name].reshape(-1) for name in array.dtype.names], list(array.dtype.names)
        if array.ndim not in (1, 2):
            raise ModelError(
                f"{self._subject} has shape {array.shape}. Give one row per outcome and one column "
                "per entry, as an array or DataFrame; table.reshape(len(table), -1) flattens rows."
            )
        return (array[:, None] if array.ndim == 1 else array), None

    def _as_array(self, source: Any) -> NDArray[Any]:
        if isinstance(source, np.ma.MaskedArray) and not source.dtype.names and source.mask.any():
            row, column = np.argwhere(source.mask.reshape(len(source), -1))[0]
            raise self._bad_cell(row, int(column), "a masked value", "Fill it in or drop the row.")
        try:
            array = np.asarray(source)
        except ValueError:
            raise ModelError(
                f"{self._subject} has rows of different lengths. Give each a number per entry."
            ) from None
        if isinstance(source, Sequence) and array.dtype.kind not in _REAL_KINDS:
            return np.array(source, dtype=object)  # or one word would turn every number to text
        return array

    def _check_layout(self) -> None:
        if fault := causes.header_fault(self.columns or []):
            raise ModelError(f"{self._subject} seems to have been misread. {fault}")
        if causes.split_rows(self._source):
            cause = causes.separator_cause(str(self._column_name(0))) or (
                "Check it for decimal commas (sep=';', decimal=','), the wrong separator or a "
                "title row."
            )
            raise ModelError(
                f"{self._subject} has numbers in its unnamed index, as when a file's lines are "
                f"longer than its header. {cause} If the index is meant, pass "
                "table.reset_index(drop=True)."
            )

    def _convert_objects(self) -> None:
        cells = self._cells
        if isinstance(cells, list):
            self._cells = [self._numbers(values, i) for i, values in enumerate(cells)]
        elif cells.dtype.kind not in _REAL_KINDS:
            self._cells = [self._numbers(values, i) for i, values in enumerate(cells.T)]

    def _numbers(self, values: NDArray[Any], column: int) -> NDArray[Any]:
        if values.dtype.kind in _REAL_KINDS:
            return values
        cells = values.tolist() if values.dtype.kind in "OU" else [str(values.dtype)]
        bad = [i for i, cell in enumerate(cells) if not isinstance(cell, Real | Decimal | np.bool_)]
        if not bad:
            return values.astype(np.float64)
        # One word makes pandas read its whole column as text, so look for the word.
        row = next((i for i in bad if not causes.is_number(str(cells[i]))), bad[0])
        cell, name = values[row], self._column_name(column)
        if cell is None or str(cell).strip() in ("", "<NA>"):
            raise self._bad_cell(row, name, "a missing value", "Fill it in or drop the row.")
        found = f"the text {str(cell)!r}" if isinstance(cell, str) else repr(cell)
        raise self._bad_cell(row, name, found, causes.text_cause(cell, row, name))

    def _check_finite(self) -> None:
        cells = self._cells
        parts = [column[:, None] for column in cells] if isinstance(cells, list) else [cells]
        for first_column, part in enumerate(parts):
            if part.dtype.kind != "f":
                continue
            step = max(chunk_rows(part.shape[1]), 2**18 // part.shape[1])
            for start in range(0, self.rows, step):
                finite = np.isfinite(part[start : start + step])
                if not finite.all():
                    row, column = np.argwhere(~finite)[0]
                    raise self._not_finite(start + row, first_column + column, part[:, column])

    def _not_finite(self, row: int, column: int, values: NDArray[Any]) -> ModelError:
        name = self._column_name(column)
        if np.isinf(values[row]):
            return self._bad_cell(row, name, "an infinite value", "Correct it or drop the row.")
        remedy = "Fill it in or drop the row."
        if np.isnan(values[:1000]).all():
            remedy = (
                "The column looks empty: if the file's lines end in a separator, read it with "
                "index_col=False; otherwise check the separator, or drop the column."
            )
        return self._bad_cell(row, name, "a missing value (NaN)", remedy)

    def _column_name(self, column: int) -> Any:
        if self.columns:
            return self.columns[column]
        return getattr(self._source, "name", None) or int(column)

    def _bad_cell(self, row: int, column: Any, found: str, remedy: str) -> ModelError:
        place = f"column {column!r}, row {row} (counting from 0)"
        if hasattr(self._source, "iloc") and str(self._source.index[row]) != str(row):
            place += f", labelled {self._source.index[row]}"
        return ModelError(f"{self._subject} has {found} in {place}. {remedy}")
