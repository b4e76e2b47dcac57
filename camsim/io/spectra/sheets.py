"""Tables as people keep them, in text files and workbooks, as rows of cells."""

import csv
import re
import warnings
from itertools import islice
from pathlib import Path

import numpy as np

from camsim.errors import InputError
from camsim.text import read_text

Rows = list[list[str]]

_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(%|nm|[u\u00b5\u03bc]m)?", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
# Between spaces: a quoted name, or a word with any unit in brackets after it.
_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A workbook is compressed, so its size on disk does not bound its cells.
_MOST_ROWS, _MOST_COLUMNS = 50_000, 5_000


def number(cell: str) -> float | None:
    """None for text, and NaN for a gap."""
    cell = cell.strip().lstrip("'").replace("\N{MINUS SIGN}", "-")
    if cell.lower() in _MISSING:
        return np.nan
    match = _NUMBER.fullmatch(cell)
    return None if match is None else float(match[1].replace(",", ".")) / (100 if match[2] == "%" else 1)


def is_numeric(row: list[str]) -> bool:
    """Whether it has two numbers or more, and more numbers than words."""
    values = [number(cell) for cell in row]
    return sum(v is not None and not np.isnan(v) for v in values) >= max(2, sum(v is None for v in values) + 1)


def read_rows(path: Path) -> Rows:
    """One row for each line of the file, or of a workbook's sheet. Lines that start with # keep that mark."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == _OLD_OFFICE or (start == _ZIP and path.suffix.lower() in (".ods", ".numbers", ".xlsb", ".zip")):
        raise InputError(f"{path}: is a kind of workbook that camsim does not read; save it as .xlsx or CSV")
    return _sheet(path) if start == _ZIP else _split(read_text(path, lenient=True).split("\n"))


def _split(lines: list[str]) -> Rows:
    def by(mark: str) -> Rows:
        if mark == " ":
            return [[cell.strip('"') for cell in _CELL.findall(line)] for line in lines]
        return [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in lines]

    def merit(rows: Rows) -> tuple[int, int]:
        kept = [row for row in rows if is_numeric(row)]
        return len(kept), -sum(number(cell) is None for row in kept for cell in row)

    # On a tie, a comma is the decimal mark.
    return max((by(mark) for mark in ";\t| ,"), key=merit)


def _sheet(path: Path) -> Rows:
    import openpyxl  # late: it takes a tenth of a second

    def text(cell: object) -> str:
        value = getattr(cell, "value", None)
        if isinstance(value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", getattr(cell, "number_format", "")):
            return f"{100 * value:.12g}%"  # as it is shown
        return "" if value is None else str(value)

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and charts, which do not matter here
        book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some writers state them wrongly
            rows = [[text(cell) for cell in row[:_MOST_COLUMNS]] for row in islice(sheet.iter_rows(), _MOST_ROWS + 1)]
            if len(rows) > _MOST_ROWS:
                raise InputError(
                    f"{path}: the sheet {sheet.title!r} has over {_MOST_ROWS:,} rows; keep only the curves"
                )
            if sheet.sheet_state == "visible" and sum(map(is_numeric, rows)) >= 2:
                sheets[sheet.title] = rows
    if len(sheets) > 1:
        raise InputError(f"{path}: has tables on several sheets ({', '.join(sheets)}); save the one you mean by itself")
    return next(iter(sheets.values()), [])
