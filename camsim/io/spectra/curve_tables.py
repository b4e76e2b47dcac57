"""Find the wavelengths, the curves and their names in a table."""

import re
from itertools import zip_longest
from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.io.spectra.sheets import Rows, is_numeric, number, read_rows

#: Curves as they were traced: name, wavelengths and values.
Traced = list[tuple[str, np.ndarray, np.ndarray]]

#: A unit of responsivity. Its group is the "m" of milliamperes, or empty.
AMPERES_A_WATT = re.compile(r"(m?)A ?/ ?W")

_AXIS = re.compile(r"wave|lambda|\u03bb|\bwl\b|^x$|^[nu\u00b5]m$", re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[nu\u00b5\u03bc]m|(nano|micro)met\w+|microns?|units?|%.*|.*%|per ?cent|a\.? ?u\.?"
    r"|arb\w*\.?( units?)?|rel\w*\.?( \w+)?|norm\w*\.?|fraction|ratio|counts|dn|qe|\S+/\S+|-+|1|0-1",
    re.IGNORECASE,
)


def curves_in_table(path: Path) -> Traced:
    rows = read_rows(path)
    across = _wavelength_row(rows)
    if across is not None:  # transpose the table, dropping any title above it
        kept = [row for row in rows[across:] if is_numeric(row)]
        rows = [list(column) for column in zip_longest(*_with_corner(kept), fillvalue="")]
    body = [i for i, row in enumerate(rows) if is_numeric(row)]
    if len(body) < 3:
        raise InputError(f"{path}: has no table of numbers; give a column of wavelengths, then one for each curve")
    rows = _without_remarks(rows, body)
    _refuse_typos(path, rows, body, "line" if across is None else "column")
    width = max(len(rows[i]) for i in body)
    table = np.array([[number(cell) for cell in rows[i]] + [np.nan] * (width - len(rows[i])) for i in body], float)
    for column in table.T:  # among hundreds of nanometres, read 1,050 and 1.050 as having a thousands separator
        hundreds, small = column >= 150, (column >= 1) & (column < 3)
        if hundreds.sum() >= 2 and (hundreds | small | np.isnan(column)).all():
            column[small] = (column[small] * 1000).round()
    names = _names(rows[: body[0]], np.isfinite(table).any(0), _counts_rows(table[:, 0]))
    for i in range(width):  # cells with a % sign are already fractions; undo that, as the column is divided later
        if "%" in names[i] and any("%" in "".join(rows[k][i : i + 1]) for k in body):
            table[:, i] *= 100
    columns = [(names[i], table[:, i]) for i in range(width) if np.isfinite(table[:, i]).any()]
    traced = _paired(columns[1:] if _counts_rows(columns[0][1]) else columns)
    if not traced:
        raise InputError(f"{path}: has wavelengths but no curves; add a column for each")
    return traced


def _numbers(cells: list[str]) -> np.ndarray:
    values = np.array([number(cell) for cell in cells], float)
    return values[np.isfinite(values)]


def _could_be_wavelengths(values: np.ndarray, least: int) -> bool:
    """Whether at least `least` values are monotonic, and plausible as nanometres or micrometres."""
    if len(values) < least or not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
        return False
    return bool(150 <= values.min() <= 1100 or (0.15 <= values.min() <= 1.1 and values.max() < 20))


def _wavelength_row(rows: Rows) -> int | None:
    """The row of wavelengths, if they run across the table and not down it."""
    body = [i for i, row in enumerate(rows) if is_numeric(row)]
    if len(body) < 2 or not _could_be_wavelengths(first := _numbers(rows[body[0]]), 3):
        return None
    columns = [_numbers(list(cells)) for cells in zip_longest(*(rows[i] for i in body), fillvalue="")]
    down = next(column for column in columns if len(column))
    # In micrometres, a row of responses can rise as wavelengths do. Then the longer run is the axis.
    return None if _could_be_wavelengths(down, 3) and (down.min() >= 150 or len(down) >= len(first)) else body[0]


def _with_corner(rows: Rows) -> Rows:
    """The row of wavelengths may leave out the cell above the curves' names."""
    starts_bare = number(rows[0][0]) is not None and rows[0][0].strip() and number(rows[1][0]) is None
    return [["", *rows[0]], *rows[1:]] if starts_bare else rows


def _counts_rows(column: np.ndarray) -> bool:
    """Whether a column is the row numbers that a table was saved with."""
    return bool(column[0] in (0, 1) and (np.diff(column) == 1).all())


def _without_remarks(rows: Rows, body: list[int]) -> Rows:
    """Blank the columns that hold no number at all, and the comment lines within the table."""
    counted = {c for i in body for c, cell in enumerate(rows[i]) if number(cell) is not None and cell.strip()}

    def cleaned(row: list[str]) -> list[str]:
        comment = bool(row) and row[0].lstrip().startswith("#") and not is_numeric(row)
        return [] if comment else [cell if c in counted else "" for c, cell in enumerate(row)]

    return rows[: body[0]] + [cleaned(row) for row in rows[body[0] :]]


def _refuse_typos(path: Path, rows: Rows, body: list[int], line: str) -> None:
    def continues(i: int, end: int) -> bool:
        """Whether row `i`, just outside the table, starts with the next wavelength."""
        ours, theirs = (number(rows[k][0]) if 0 <= k < len(rows) and rows[k] else None for k in (i, end))
        return bool(ours and theirs and 0.8 < ours / theirs < 1.25)

    for i in range(body[0] - continues(body[0] - 1, body[0]), body[-1] + 1 + continues(body[-1] + 1, body[-1])):
        place, bad = next(((at + 1, cell) for at, cell in enumerate(rows[i]) if number(cell) is None), (0, None))
        if bad is not None and rows[i] not in rows[: min(i, body[0])]:  # a header may be repeated on each page
            where = f"{line} {i + 1} has {bad!r} where a number should be, in its cell {place}"
            raise InputError(f"{path}: {where}; correct or remove it")


def _names(above: Rows, used: np.ndarray, numbered: bool) -> list[str]:
    """Each column's name, from the rows above the table, with its unit appended if that is % or A/W."""
    width = len(used)
    headers = [
        row
        for row in above
        if sum(bool(cell.strip()) for cell in row) >= 2 or (len(row) == width == 2 and row[1].strip())
    ]
    # A header may leave out the name of the first column.
    headers = [
        [""] * bool(len(row) == width - 1 and (numbered or row[0].strip() in ("R", "G", "B"))) + row for row in headers
    ]
    headers = [[cell.strip().lstrip("# ") for cell in row] + [""] * width for row in headers]
    if len(headers) < 2:
        return headers[0] if headers else [""] * width
    upper, last = headers[-2:]
    if {cell.lower() for cell in last} <= {"x", "y", ""}:  # WebPlotDigitizer names each pair above its X
        return [upper[i - 1] if cell.lower() == "y" else cell for i, cell in enumerate(last)]
    filled = [last[i].lower() for i in np.flatnonzero(used)[1:] if last[i]]
    if not (all(_UNIT.fullmatch(cell) for cell in filled) or len(set(filled)) == 1 < len(filled)):
        return last
    return [_with_unit(name, unit) for name, unit in zip(upper, last, strict=False)]


def _with_unit(name: str, unit: str) -> str:
    if re.search(r"%|per ?cent", unit, re.IGNORECASE):
        return f"{name} (%)"
    if name and (amperes := AMPERES_A_WATT.search(unit)):
        return f"{name} ({amperes[0]})"
    return name or unit * bool(_AXIS.search(unit))


def _paired(columns: list[tuple[str, np.ndarray]]) -> Traced:
    """Each curve with its wavelengths: one column for all, or one before each."""
    axes = [i for i, (name, _) in enumerate(columns) if _AXIS.search(name)] or [0]
    if len(axes) == 1 and len(columns) % 2 == 0 and all(np.nanmin(values) > 150 for _, values in columns[::2]):
        axes = list(range(0, len(columns), 2))
    traced = []
    for i, (name, values) in enumerate(columns):
        if i not in axes:
            label, grid = columns[max((axis for axis in axes if axis < i), default=axes[0])]
            traced.append((name or ("" if _AXIS.search(label) else label), grid, values))
    return traced
