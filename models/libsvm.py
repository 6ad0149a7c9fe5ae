"""Logistic regression under linear equations, on tables from the LIBSVM collection.

A file has one example per line: the label, then every feature, separated by blanks. Its last five
lines are the equations Ax = b, with b in place of the label.
"""

import codecs
import math
from pathlib import Path

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from models.reference import ReferenceProblem
from sqpbackend.arrays import Array
from sqpbackend.errors import ModelError

EQUATIONS = 5
_LAYOUT = "Each line holds a label and then every feature, separated by blanks."


def constrained_logistic(
    labels: ArrayLike, features: ArrayLike, matrix: ArrayLike, target: ArrayLike
) -> ReferenceProblem:
    """Minimise the mean of log(1 + exp(-label * features'x)) subject to matrix x = target.

    Of the two labels, the smaller stands for -1 and the larger for 1. The start is all ones.
    """
    y, rows, a, b = (np.asarray(part, dtype=float) for part in (labels, features, matrix, target))
    if rows.ndim != 2 or y.shape != rows.shape[:1] or a.shape != (b.size, rows.shape[1]):
        raise ModelError(
            f"The shapes of labels {y.shape}, features {rows.shape}, matrix {a.shape} and target "
            f"{b.shape} do not fit. Give (rows,), (rows, n), (equations, n) and (equations,)."
        )
    classes = np.unique(y)
    if classes.size != 2 or not np.isfinite(classes).all():
        shown = ", ".join(f"{label:g}" for label in classes[:6]) + ", ..." * (classes.size > 6)
        raise ModelError(f"The labels must take two finite values, but take: {shown}.")
    n = rows.shape[1]
    x, row = ca.SX.sym("coefficient", n), ca.SX.sym("row", 1 + n)
    margin = row[0] * ca.dot(row[1:], x)
    shift = ca.fmax(-margin, 0)  # keeps both exponentials from overflowing
    loss = shift + ca.log(ca.exp(-shift) + ca.exp(-margin - shift))
    return ReferenceProblem(
        nlp={"x": x, "xi": row, "f": loss, "g": ca.DM(a) @ x - b.ravel()},
        arguments={"x0": np.ones(n), "lbg": 0.0, "ubg": 0.0},
        distribution=np.column_stack((np.where(y == classes[1], 1.0, -1.0), rows)),
        tol=1e-6,
    )


def read_libsvm(path: str | Path) -> ReferenceProblem:
    """The problem that a file in this module's layout describes."""
    table = _read_numbers(Path(path))
    if len(table) < EQUATIONS + 2:
        raise ModelError(
            f"{path} has {len(table)} lines of numbers. It needs two examples or more, and then "
            f"{EQUATIONS} equations."
        )
    examples, equations = table[:-EQUATIONS], table[-EQUATIONS:]
    if equations[:, 0].any() and np.isin(equations[:, 0], examples[:, 0]).all():
        raise ModelError(
            f"The last {EQUATIONS} lines of {path} start with labels, so they look like examples. "
            "Append the equations Ax = b, each as b and then its row of A."
        )
    try:
        return constrained_logistic(
            examples[:, 0], examples[:, 1:], equations[:, 1:], equations[:, 0]
        )
    except ModelError as error:
        raise ModelError(
            f"{path}: {error} All but the last {EQUATIONS} lines start with a label."
        ) from None


def _read_numbers(path: Path) -> Array:
    rows: list[list[float]] = []
    for number, line in enumerate(_read_text(path).splitlines(), 1):
        row = [_number(word, f"{path}, line {number}") for word in line.split()]
        if len(row) == 1 or (row and rows and len(row) != len(rows[0])):
            expected = len(rows[0]) if rows else "2 or more"
            raise ModelError(
                f"{path}, line {number} has {len(row)} numbers, not {expected}. {_LAYOUT}"
            )
        if row:
            rows.append(row)
    return np.array(rows)


def _read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise ModelError(f"{path} is not UTF-8 text. Unpack it, or save it as UTF-8.")
    return text


def _number(word: str, place: str) -> float:
    try:
        value = float(word)
    except ValueError:
        value = math.nan
    if math.isfinite(value):
        return value
    remedy = _LAYOUT
    if ":" in word:
        remedy = "Write index:value pairs out in full, with 0 for each missing feature."
    elif "," in word or ";" in word:
        remedy = "Separate numbers by blanks, and write decimals with a point."
    raise ModelError(f"{place}: {word[:40]!r} is not a finite number. {remedy}")
