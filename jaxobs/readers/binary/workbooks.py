"""xlsx workbooks, whose sheets are read as rows of text."""

import datetime
import io
import zipfile
from pathlib import Path
from typing import Any

from ...errors import InputError, argument
from ..cells import NumericCell, is_value
from ..names import DAY
from ..table import Options, Table
from ..text.rows import HEAD_ROWS, NumberedRows, RowSource, row_table

_TIMES = (datetime.datetime, datetime.time, datetime.timedelta)


def workbook_table(path: Path, options: Options) -> Table:
    import python_calamine

    open_book = python_calamine.CalamineWorkbook.from_filelike
    with path.open("rb") as file:
        book = open_book(file)
    sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    chosen = _chosen_sheet(sheets, options.sheet)
    cells = days = sheets[chosen].to_python(skip_empty_area=False)
    if any(isinstance(cell, _TIMES) for row in cells for cell in row):
        plain = open_book(_without_styles(path)).get_sheet_by_name(chosen)
        days = plain.to_python(skip_empty_area=False)

    def rows() -> NumberedRows:
        pairs = zip(cells, days, strict=True)
        return ((list(map(_text, row, raw)), k) for k, (row, raw) in enumerate(pairs, 1))

    return row_table(RowSource(rows, "row"), options)


def _chosen_sheet(sheets: dict[str, Any], chosen: str | int | None) -> str:
    """The name of the sheet that was chosen, or else of the only one with data."""
    filled = [name for name, sheet in sheets.items() if sheet.height]
    if chosen not in sheets and str(chosen).isdecimal() and int(str(chosen)) < len(sheets):
        return list(sheets)[int(str(chosen))]
    if chosen is None and len(filled) > 1:
        filled = [name for name in filled if _has_numbers(sheets[name])] or filled
    if chosen is None and len(filled) == 1:
        return filled[0]
    if chosen not in sheets:
        raise InputError("Set " + argument("sheet") + f" to one of its sheets with data: {filled}.")
    return str(chosen)


def _has_numbers(sheet: Any) -> bool:
    """Whether several rows hold a value, unlike those of a sheet of notes."""
    rows = sheet.to_python(nrows=HEAD_ROWS)
    return sum(any(is_value(str(cell)) for cell in row) for row in rows) > 1


def _without_styles(path: Path) -> io.BytesIO:
    """A copy with no styles, in which times are counts of days. Calamine rounds others to 1 ms."""
    result = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            if name != "xl/styles.xml":
                new.writestr(name, old.read(name))
    result.seek(0)
    return result


def _text(cell: Any, days: Any) -> str:
    """A cell as text. A time gets back the digits that its count of `days` has kept."""
    if type(cell) in (int, float):
        return NumericCell(int(cell) if float(cell).is_integer() else cell)
    if not isinstance(cell, _TIMES) or not isinstance(days, int | float):
        return str(cell)
    # A date's count of days resolves about a microsecond, so that digit is noise.
    seconds = round(days * DAY, 6) if days < 1000 else round(days % 1 * DAY, 5)
    if isinstance(cell, datetime.datetime):
        rounded = (cell - datetime.datetime.combine(cell, datetime.time())).total_seconds()
        lost = (seconds - rounded + DAY / 2) % DAY - DAY / 2
        return str(cell + datetime.timedelta(seconds=lost))
    minutes, seconds = divmod(seconds if days < 1000 else round(days * DAY, 5), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
