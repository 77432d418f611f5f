"""Reading spreadsheets: .xlsx, .xlsb, .xls and .ods."""

import datetime
import io
import re
import zipfile

from python_calamine import CalamineError, CalamineWorkbook, PasswordError

from airkrige.base.errors import InputError
from airkrige.data.formats.cells import Workbook, damaged, number_text
from airkrige.data.formats.size import MOST_ROWS, MOST_WHOLE_BYTES, require_bytes

_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Return whether a ZIP archive is a workbook."""
    return bool(_PARTS & set(archive.namelist()))


def check_extent(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse a workbook whose cells would not fit in memory, since calamine would crash on it."""
    require_bytes(sum(member.file_size for member in archive.infolist()), MOST_WHOLE_BYTES, name)
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            with archive.open(member) as sheet:
                corner = re.search(r'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', sheet.read(4096).decode(errors="ignore"))
            if corner:
                width = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(corner[1])))
                if width * int(corner[2]) > MOST_ROWS:
                    raise InputError(
                        f"{name} has a sheet that reaches cell {corner[1]}{corner[2]}, which makes more than "
                        f"{MOST_ROWS:,} cells. Delete any stray rows and columns, or save the sheet as CSV."
                    )


def read_workbook(raw: bytes, name: str) -> Workbook:
    """Return the cells of every sheet that has any."""
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
            sheets = {
                title: [[_text(cell) for cell in row] for row in rows]
                for title in book.sheet_names
                if (rows := book.get_sheet_by_name(title).to_python(skip_empty_area=False))
            }
    except PasswordError as error:
        raise InputError(f"{name} has a password. Save it without one.") from error
    except (CalamineError, OSError) as error:
        raise damaged(name, "a workbook") from error
    if not sheets:
        raise InputError(f"{name} is empty. Check that the export finished.")
    return Workbook(name, sheets)


def _text(cell: object) -> str:
    # A spreadsheet stores a time as a fraction of a day, so 02:00 can come back as 01:59:59.997.
    if isinstance(cell, datetime.datetime):
        return (cell + datetime.timedelta(milliseconds=500)).replace(microsecond=0).isoformat()
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return number_text(cell)
