"""Rows of cells from a spreadsheet: .xlsx, .xls or .ods."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum

from lindflow._errors import ModelError
from lindflow._files.binary import chosen
from lindflow._files.cells import Row, rows_of_cells
from lindflow._files.limits import require_sane, require_unpackable
from lindflow._files.text import Broken

_ADDRESS = re.compile(rb"<(?:\w+:)?c\b[^<>]*?\br=\"([A-Z]{1,3})([0-9]{1,9})\"[^<>]*(?<!/)>")
_UNCALCULATED = re.compile(rb"\br=\"([A-Z]+[0-9]+)\"[^<>]*><f\b[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>")


def _inspect(path: Path) -> None:
    """The library fills the whole rectangle around a sheet's cells, so one stray cell can exhaust the memory."""
    with zipfile.ZipFile(path) as archive:
        require_unpackable(path, sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                content = archive.read(name)
                height = width = 0
                for match in _ADDRESS.finditer(content):
                    column = sum(26**k * (letter - 64) for k, letter in enumerate(reversed(match[1])))
                    height, width = max(height, int(match[2])), max(width, column)
                require_sane(path, (height, width))
                for formula in _UNCALCULATED.finditer(content):
                    if b't="str"' not in formula[0]:
                        raise ModelError(
                            f"the formula in {formula[1].decode()} was never calculated; open the file in a "
                            "spreadsheet program and save it"
                        )


def _content(cell: Any) -> str | float:
    if type(cell) in (int, float):
        return float(cell)
    if isinstance(cell, datetime.date):  # perhaps a number that was taken for a date, so unlike a date in a title
        return f"date {cell:%Y/%m/%d}"
    return str(cell).strip()


def _has_numbers(sheet: Any) -> bool:
    return any(re.match(r"[-−+(]*[.,]?[0-9]\S*$", str(_content(cell))) for row in sheet.to_python() for cell in row)


def _require_no_gaps(rows: list[Row]) -> None:
    """The library hands an error such as #N/A over as an empty cell, which would leave a list an entry short."""
    numeric = [k for k, row in enumerate(rows) if any(value is not None for value in row.values)]
    if not numeric:
        return
    is_column = all(sum(map(bool, rows[k].cells)) == 1 for k in numeric)
    suspects = [rows[0], rows[-1], *(rows[max(numeric[0] - 1, 0) :] if is_column else ())]
    gaps = [row for row in suspects if not any(row.cells)]
    if len(numeric) == 1 and not all(rows[numeric[0]].cells):
        gaps.append(rows[numeric[0]])
    if gaps:
        raise Broken(gaps[0].line, "the cell is empty, or holds an error")


def sheet_rows(path: Path, variable: str | None, decimal: str | None) -> list[Row]:
    if zipfile.is_zipfile(path):
        _inspect(path)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        if variable is None:
            names = [name for name in names if _has_numbers(book.get_sheet_by_name(name))] or names[:1]
        sheet = book.get_sheet_by_name(chosen(names, variable, "sheets"))
        top = sheet.start[0] + 1 if sheet.start else 1
        grid = sheet.to_python()
    rows = rows_of_cells([(line, [*map(_content, row)]) for line, row in enumerate(grid, top)], decimal)
    _require_no_gaps(rows)
    return rows
