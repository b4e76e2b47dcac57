"""Read tables from text files and workbooks, as rows of cells."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from camsim.errors import InputError
from camsim.text import read_text

Rows = list[list[str]]

_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(%|nm|[u\u00b5\u03bc]m)?", re.IGNORECASE)
# Exponents written as 1d3 or 1x10^3; and thousands separators, where they cannot be a decimal mark.
_POWER = re.compile(r"(?<=[\d.])(?:d|\s*[x*\u00d7\u00b7]\s*10\^?)(?=[-+]?\d+\s*%?$)", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([ '\u2019])\d{3}(?!\d)|([.,])\d{3}(?=(?!\2)[.,]\d))")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
# A space-separated cell: a quoted name, or a word with any unit in brackets after it.
_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def number(cell: str) -> float | None:
    """None for text, and NaN for a gap."""
    cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("\N{MINUS SIGN}", "-")
    cell = _POWER.sub("e", cell)
    if grouped := _GROUPED.match(cell):
        cell = cell[: grouped.end()].replace(grouped[1] or grouped[2], "") + cell[grouped.end() :]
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
    return _workbook(path) if start == _ZIP else _split(read_text(path, lenient=True).split("\n"))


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


def _workbook(path: Path) -> Rows:
    import openpyxl  # imported late, because that takes a tenth of a second

    tables = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and charts, which do not matter here
        books = [openpyxl.load_workbook(file, read_only=True, data_only=only) for only in (True, False)]
        for sheet, formulas in zip(*(book.worksheets for book in books), strict=True):
            rows = _sheet_rows(path, sheet, formulas)
            if sheet.sheet_state == "visible" and sum(map(is_numeric, rows)) >= 2:
                widest = max(map(len, rows))
                tables[sheet.title] = [row + [""] * (widest - len(row)) for row in rows]
    if len(tables) > 1:
        raise InputError(f"{path}: has tables on several sheets ({', '.join(tables)}); save the one you mean by itself")
    return next(iter(tables.values()), [])


def _sheet_rows(path: Path, sheet: Any, formulas: Any) -> Rows:
    """`sheet` holds the stored values, and `formulas` is the same sheet with its formulas."""
    # A workbook is compressed, so its size on disk does not bound its cells.
    most_rows, most_columns = 50_000, 5_000
    rows: Rows = []
    for each in (sheet, formulas):
        each.reset_dimensions()  # some writers state them wrongly
    for place, (values, written) in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True)):
        # Formatting alone creates empty cells, far past the data.
        width = max((at + 1 for at, cell in enumerate(written) if cell.value is not None), default=0)
        if not width:
            continue
        if place >= most_rows or width > most_columns:
            cell = f"{sheet.title}!{written[width - 1].coordinate}"
            raise InputError(f"{path}: has a value as far out as {cell}; keep only the curves")
        cells = [_cell(sheet.title, *pair) for pair in zip(values[:width], written, strict=False)]
        rows += [[] for _ in range(len(rows), place)] + [[text for text, _ in cells]]
        fault = next((fault for _, fault in cells if fault), None)
        if fault and sheet.sheet_state == "visible" and is_numeric(rows[-1]):
            raise InputError(f"{path}: {fault}")
    return rows


def _cell(title: str, cell: Any, formula: Any) -> tuple[str, str | None]:
    """A cell's text, and what is wrong with it if it lies in a row of numbers."""
    value = cell.value
    if formula.data_type == "f" and value is None and cell.data_type != "str":
        fix = "open the workbook in a spreadsheet program and save it"
        # It reads as 0, so that its row still counts as a row of numbers.
        return "0", f"the formula in {title}!{formula.coordinate} has no stored value; {fix}"
    if isinstance(value, int | float) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:.12g}%", None  # as it is shown
    text = "" if value is None else str(value)
    if cell.data_type == "e" and value != "#N/A":
        return text, f"{title}!{cell.coordinate} holds {value}; correct or remove it"
    return text, None
