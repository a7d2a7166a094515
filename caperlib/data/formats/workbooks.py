"""Turn one sheet of an xlsx, xls or ods workbook into rows of cells."""

import pickle
import re
import subprocess
import sys
import zipfile
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

from caperlib.data import limits
from caperlib.data.cells.scalars import as_cell, name_key, spelling_key
from caperlib.data.columns import listing
from caperlib.data.formats.grid import Grid
from caperlib.data.messages import SheetError, option
from caperlib.data.reading import Reading
from caperlib.errors import InputError

Sheet = dict[str, Any]  # As `caperlib.data.formats.sheets` gives it.


def read_workbook(data: bytes, sheet: str | int | None, expected: list[str]) -> Grid:
    """Read the named sheet, or the only one that holds a table with the expected columns."""
    sheets = _sheets(data)
    chosen = _best(sheets, expected) if sheet is None else _named(sheets, sheet)
    limits.require_table_within(*chosen["size"])
    rows = [[as_cell(cell) for cell in row] for row in chosen["rows"]]
    for (top, left), (bottom, right) in chosen["merged"]:
        if left == right and left < chosen["size"][1]:
            for row in rows[top : bottom + 1]:
                row[left] = rows[top][left]
    is_guess = sheet is None and len(sheets) > 1
    return Grid(rows, Reading(notes=[f"Read the sheet {chosen['title']!r}."] if is_guess else []))


def _sheets(data: bytes) -> list[Sheet]:
    unpacked = 0
    # A damaged archive also fails in the subprocess, and is reported below.
    with suppress(Exception), zipfile.ZipFile(BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.require_within(
        unpacked, limits.UNPACKED_BYTES, "bytes in the unpacked workbook", "Save it as CSV."
    )
    program = [sys.executable, "-P", str(Path(__file__).with_name("sheets.py")), str(limits.CELLS)]
    done = subprocess.run(program, input=data, capture_output=True)
    if not done.returncode and (sheets := pickle.loads(done.stdout)):
        return sheets
    if b"ModuleNotFoundError" in done.stderr:
        raise InputError("Reading a workbook needs the package python-calamine. Install it.")
    if re.search(rb"limit exceeded|memory allocation|MemoryError", done.stderr):
        raise InputError(
            f"A sheet spans too many cells; the limit is {limits.CELLS:,}. Delete stray cells far "
            "from the table, or save it as CSV."
        )
    raise InputError(
        "This is not a readable xlsx, xls or ods workbook: it is damaged, has a password, or is in "
        "another format. Save it again as xlsx or CSV."
    )


def _named(sheets: list[Sheet], wanted: str | int) -> Sheet:
    titles = [sheet["title"] for sheet in sheets]
    keys = [spelling_key(title) for title in titles]
    if isinstance(wanted, int) and wanted > len(sheets):
        wanted = str(wanted)  # Sheets are often named after years.
    if isinstance(wanted, str) and (key := spelling_key(wanted)) in keys:
        return sheets[titles.index(wanted) if wanted in titles else keys.index(key)]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise InputError(
        f"There is no sheet {wanted!r}. Give a name, or a number counted from 1: {listing(titles)}."
    )


def _best(sheets: list[Sheet], expected: list[str]) -> Sheet:
    names = {name_key(name) for name in expected}

    def merit(sheet: Sheet) -> tuple[bool, int, bool, bool]:
        top = [{name_key(value) for value in row if value != ""} for row in sheet["rows"][:50]]
        too_large = sheet["size"][0] > len(sheet["rows"])
        is_table = too_large or sum(len(row) > 1 for row in top) > 1
        found = max((len(names & row) for row in top), default=len(names) * too_large)
        return is_table, found, too_large or any(top), sheet["visible"]

    merits = [merit(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, merits, strict=True) if value == max(merits)]
    if len(best) > 1 and max(merits)[0]:
        titles = [sheet["title"] for sheet in best]
        raise SheetError(
            f"Several sheets hold a table: {listing(titles)}. "
            f"Choose one, as in {option('sheet', titles[0])}."
        )
    return best[0]
