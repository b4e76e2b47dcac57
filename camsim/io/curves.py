"""Spectral curves as people have them: traced CSV, ISETCam's .mat, and rawtoaces' JSON."""

import csv
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from camsim.errors import InputError
from camsim.io.text import read_text

_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(%|nm|[u\u00b5\u03bc]m)?", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
_AXIS = re.compile(r"wave|lambda|\u03bb|\bwl\b|^x$|^[nu\u00b5]m$", re.IGNORECASE)
# Between spaces: a quoted name, or a word with any unit in brackets after it.
_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')

_Traced = list[tuple[str, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Curves:
    """Named curves on one ascending grid in nanometres; `values` is (curves, wavelengths)."""

    wavelengths: np.ndarray
    values: np.ndarray
    names: tuple[str, ...]

    def at(self, wavelengths: np.ndarray, outside: float | None = 0.0) -> np.ndarray:
        """Linearly interpolated; past the ends, `outside`, or the end values if that is None."""
        return np.stack([np.interp(wavelengths, self.wavelengths, v, outside, outside) for v in self.values])


def read_curves(path: str | Path) -> Curves:
    """Micrometres become nanometres, and percentages become fractions. A curve is zero where it was not traced."""
    path = Path(path)
    try:
        traced = {".mat": _from_mat, ".json": _from_json}.get(path.suffix.lower(), _from_table)(path)
    except InputError:
        raise
    except Exception as error:  # parsers raise many kinds on a damaged file
        raise InputError(f"{path}: holds no curves in a known form ({str(error)[:60]!r}); export a CSV") from None
    cleaned = []
    for name, grid, values in traced:
        keep = np.isfinite(grid) & np.isfinite(values)
        if keep.sum() < 3:
            raise InputError(f"{path}: the curve {name!r} has under three points; trace more, or remove its column")
        grid, index = np.unique(grid[keep], return_inverse=True)
        means = np.bincount(index, values[keep]) / np.bincount(index)
        if (np.abs(values[keep] - means[index]) > 0.02 * np.abs(means).max()).mean() > 0.25:
            raise InputError(f"{path}: has several curves one below another; give each its own column")
        grid = (grid * 1000).round(6) if grid[-1] < 20 else grid
        if grid[0] < 150 or grid[-1] > 15000 or grid[0] > 1100:
            raise InputError(
                f"{path}: wavelengths run from {grid[0]:g} to {grid[-1]:g}; put them first, in nm or micrometres"
            )
        cleaned.append((name, grid, means))
    grid = np.unique(np.concatenate([curve[1] for curve in cleaned]))
    values = np.stack([_spread(grid, *curve[1:]) for curve in cleaned])
    stated = np.array(["%" in curve[0] for curve in cleaned])
    values[stated | (2 < values[~stated].max(initial=0) <= 110)] /= 100
    return Curves(grid, values, tuple(curve[0] for curve in cleaned))


def _spread(grid: np.ndarray, own: np.ndarray, values: np.ndarray) -> np.ndarray:
    # Traces of one plot end a few nanometres apart, which is no reason to drop to zero.
    return np.interp(grid, own, values) * ((grid > own[0] - 15) & (grid < own[-1] + 15))


def _from_mat(path: Path) -> _Traced:
    stored = loadmat(path, simplify_cells=True)
    grid = np.ravel(stored["wavelength"]).astype(float)
    data = np.atleast_2d(stored["data"]).astype(float)
    data = data.T if len(data) == len(grid) else data
    names = np.atleast_1d(stored.get("filterNames", [])).tolist()
    return [
        (str(n), grid, v) for n, v in zip(names if len(names) == len(data) else [""] * len(data), data, strict=True)
    ]


def _from_json(path: Path) -> _Traced:
    stored = json.loads(read_text(path))["spectral_data"]
    rows = stored["data"]["main"]
    grid, data = np.array(list(rows), float), np.array(list(rows.values()), float)
    return [(str(n), grid, v) for n, v in zip(stored["index"]["main"], data.reshape(len(grid), -1).T, strict=True)]


def _number(cell: str) -> float | None:
    """None for text, and NaN for a gap."""
    cell = cell.strip().lstrip("'").replace("\N{MINUS SIGN}", "-")
    if cell.lower() in _MISSING:
        return np.nan
    match = _NUMBER.fullmatch(cell)
    return None if match is None else float(match[1].replace(",", ".")) / (100 if match[2] == "%" else 1)


def _from_table(path: Path) -> _Traced:
    lines = read_text(path, lenient=True).split("\n")

    def split(mark: str) -> list[list[str]]:
        return [
            [cell.strip('"') for cell in _CELL.findall(line)]
            if mark == " "
            else next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])
            for line in lines
        ]

    def numeric(row: list[str]) -> bool:
        values = [_number(cell) for cell in row]
        return sum(v is not None and not np.isnan(v) for v in values) >= max(2, sum(v is None for v in values) + 1)

    def merit(rows: list[list[str]]) -> tuple[int, int]:
        kept = [row for row in rows if numeric(row)]
        return len(kept), -sum(_number(cell) is None for row in kept for cell in row)

    # On a tie, a comma is the decimal mark.
    rows = max((split(mark) for mark in ";\t| ,"), key=merit)
    body = [i for i, row in enumerate(rows) if numeric(row)]
    # A column of remarks holds no number at all.
    counted = {c for i in body for c, cell in enumerate(rows[i]) if _number(cell) is not None and cell.strip()}
    rows = [
        [cell if c in counted or i < min(body, default=0) else "" for c, cell in enumerate(row)]
        for i, row in enumerate(rows)
    ]
    if len(body) < 3:
        raise InputError(f"{path}: has no table of numbers; give a column of wavelengths, then one for each curve")

    def continues(i: int, end: int) -> bool:
        """Whether row `i`, just outside the table, starts with the next wavelength."""
        ours, theirs = (_number(rows[k][0]) if 0 <= k < len(rows) and rows[k] else None for k in (i, end))
        return bool(ours and theirs and 0.8 < ours / theirs < 1.25)

    for i in range(body[0] - continues(body[0] - 1, body[0]), body[-1] + 1 + continues(body[-1] + 1, body[-1])):
        bad = next((cell for cell in rows[i] if _number(cell) is None), None)
        if bad is not None and not lines[i].lstrip().startswith("#") and rows[i] not in rows[: min(i, body[0])]:
            raise InputError(f"{path}: line {i + 1} has {bad!r} where a number should be; correct or remove it")
    width = max(len(rows[i]) for i in body)
    table = np.array([[_number(cell) for cell in rows[i]] + [np.nan] * (width - len(rows[i])) for i in body], float)
    numbered = table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all()
    headers = [row for row in rows[: body[0]] if sum(bool(cell.strip()) for cell in row) >= 2]
    # A header may leave out the name of the first column.
    headers = [
        [""] * bool(len(row) == width - 1 and (numbered or row[0].strip() in ("R", "G", "B"))) + row + [""] * width
        for row in headers
    ]
    # Under the names there may be a row of units, which repeats itself.
    units = (
        len(headers) > 1
        and len({cell.strip().lower() for cell in headers[-1][1:]} - {""}) == 1
        and "y" not in headers[-1][1].lower()
    )
    header = [cell.strip().lstrip("# ") for cell in headers[-1 - units]] if headers else [""] * width
    if len(headers) > 1 and {cell.lower() for cell in header} <= {"x", "y", ""}:  # WebPlotDigitizer
        header = [headers[-2][i - 1].strip() if cell.lower() == "y" else cell for i, cell in enumerate(header)]
    for i in range(width):  # cells with their own sign are fractions already
        if "%" in header[i] and any("%" in "".join(rows[k][i : i + 1]) for k in body):
            table[:, i] *= 100
    columns = [(header[i], table[:, i]) for i in range(width) if np.isfinite(table[:, i]).any()]
    # A table saved with its row numbers.
    columns = columns[1:] if columns[0][1][0] in (0, 1) and (np.diff(columns[0][1]) == 1).all() else columns
    axes = [i for i, (name, _) in enumerate(columns) if _AXIS.search(name)] or [0]
    if len(axes) == 1 and len(columns) % 2 == 0 and all(np.nanmin(values) > 150 for _, values in columns[::2]):
        axes = list(range(0, len(columns), 2))
    traced = []
    for i, (name, values) in enumerate(columns):
        if i not in axes:
            axis = max((a for a in axes if a < i), default=axes[0])
            traced.append(
                (name or ("" if _AXIS.search(columns[axis][0]) else columns[axis][0]), columns[axis][1], values)
            )
    if not traced:
        raise InputError(f"{path}: has wavelengths but no curves; add a column for each")
    return traced
