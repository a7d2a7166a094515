"""Turn a CSV or TSV file into rows of cells, whatever its encoding and separator."""

import csv
import io
import json
import re
from itertools import islice

from caperlib.data import limits
from caperlib.data.cells.scalars import clean, number
from caperlib.data.formats.grid import Grid
from caperlib.data.formats.header import Row, role_of
from caperlib.data.messages import option
from caperlib.data.reading import Reading
from caperlib.errors import InputError

# In order of precedence: commas also occur inside the numbers of a semicolon file.
SEPARATORS = ("\t", ";", ",", "|")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_COMMENT_LINE = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)


def read_text(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode the bytes of a text file, with one kind of line ending."""
    text = _decode(data, encoding, notes).lstrip("\ufeff")
    if re.search("[\x01-\x08\x0e-\x19]", text[:2000]) or re.match(
        r"\s*<(!doc|html|\?xml)", text, re.I
    ):
        raise InputError("This is not a table of text. Save it as CSV or xlsx.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    limits.require_table_within(text.count("\n"), 1)
    return text


def read_delimited(text: str, sep: str | None, header: bool) -> Grid:
    """Split text into cells."""
    notes: list[str] = []
    if declared := _SEP_LINE.match(text):
        sep, text = sep or declared[1], text[declared.end() :]
    commented = re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", text)  # Not a spreadsheet's #REF!
    sample = _COMMENT_LINE.sub("", text[:200_000]).lstrip("\n") if commented else text
    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(sep or "", sep) or _separator(sample or text)
    if len(sep) != 1 or sep in '"\r\n':
        raise InputError(f"The separator must be one character, 'tab' or 'space', not {sep!r}.")
    limits.require_within(text.count(sep), limits.CELLS, "cells")
    rows = _split_commented(text, sep, header, notes) if commented else _split(text, sep)
    # R's write.table quotes the header and leaves it one short, with no name over the row names.
    if text[:1] == '"' and len(rows) > 1 and {len(r) for r in rows[1:] if r} == {len(rows[0]) + 1}:
        second_line = text[:100_000].partition("\n")[2]
        if second_line[:1] == '"' and sep != "," and any(row[-1] for row in rows[1:] if row):
            rows[0].insert(0, "")
    return Grid(rows, Reading(notes=notes, unnamed=not header), sep)


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    if not (found := json.detect_encoding(data)).startswith("utf-8"):
        encoding = found  # UTF-16 or UTF-32, known by its mark or by its zero bytes.
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = len((data[: error.start] + b".").splitlines())
    if encoding is None and (text := _as_western(data)) is not None:
        notes.append(
            f"Line {line} is not UTF-8 and was read as Windows-1252. If accents look wrong, name "
            f"the code page, as in {option('encoding', 'cp1250')}."
        )
        return text
    raise InputError(
        f"Line {line} is not {encoding or 'UTF-8 or Windows-1252'} text. Save the file as "
        f"'CSV UTF-8', or name its encoding, as in {option('encoding', 'cp1251')} for Cyrillic, "
        "gbk for Chinese, cp932 for Japanese or cp949 for Korean."
    )


def _as_western(data: bytes) -> str | None:
    """Read bytes that are not UTF-8 as Windows-1252, if they look like accents in Latin words."""
    text = data.decode("utf-8", "surrogateescape")
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", data[:1_000_000])]
    is_other_script = sum(run for run in runs if run > 2) > 0.3 * sum(runs)
    if is_other_script and sum(runs) > 3:
        return None
    try:
        return _UNDECODED.sub(
            lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252"), text
        )
    except UnicodeDecodeError:
        return None


def _separator(text: str) -> str:
    """Choose the separator that splits the largest number of the first 200 lines."""
    sample = text[:100_000]

    def lines_split(sep: str) -> int:
        rows = csv.reader(io.StringIO(sample), delimiter=sep, skipinitialspace=True)
        return sum(len(row) > 1 for row in islice(rows, 200))

    best = max(SEPARATORS, key=lines_split)
    return " " if lines_split(" ") > 4 * lines_split(best) else best


def _split_commented(text: str, sep: str, header: bool, notes: list[str]) -> list[Row]:
    """Split a file that opens with ``#`` comments. The last of those may name the columns."""
    lines = [line.strip(" ") for line in text.split("\n")]
    start = next((at for at, line in enumerate(lines) if line and line[0] != "#"), 1)
    last = max((at for at in range(start) if lines[at]), default=0)
    names, skipped = lines[last], 0
    for at, line in enumerate(lines):
        if sep == " ":
            lines[at] = (
                line if '"' in line and line[0] != "#" else f" {line}".partition(" #")[0][1:]
            )
        elif line[:1] == "#" and (at < start or line[:2] == "# " or sep not in line):
            lines[at] = ""  # Further down, #7 may be a site.
        skipped += lines[at] != line
    rows = _split("\n".join(lines), sep)
    data = list(islice(filter(None, rows), 200))
    cells = _split(names, sep)[0] if sep in names.strip("# ") and sep != " " else []
    cells = cells or [*names.lstrip("#").split()]
    fits = header and data and len(cells) == len(data[0])
    tabular = sep != " " and sep in names and names[1:2] != " "
    if fits and (tabular or role_of(data[0], data[1:]) != "header"):
        rows[last], skipped = cells, skipped - 1
    if skipped:
        notes.append(f"Skipped {skipped:,} comment(s) that start with #.")
    return rows


def _split(text: str, sep: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    rows: list[Row] = []
    # Equal cells share one string, which saves both the cleaning and most of the memory.
    seen: dict[str, str] = {}
    last_line = 0
    try:
        for row in reader:
            limits.require_within(len(row), limits.COLUMNS, "columns")
            spans_lines, last_line = reader.line_num > last_line + 1, reader.line_num
            if spans_lines and _swallows_rows(row, rows, sep):
                raise csv.Error
            if sep == " " and row and not row[-1]:
                row.pop()
            rows.append([seen.get(cell) or seen.setdefault(cell, clean(cell)) for cell in row])
    except csv.Error:
        raise InputError(
            f'Row {len(rows) + 1} opens a quotation mark (") that it does not close, or holds a '
            "cell of enormous length. Correct that row."
        ) from None
    return rows


def _swallows_rows(row: list[str], before: list[Row], sep: str) -> bool:
    """Tell a note with a line break from an open quotation mark that runs over later rows."""
    separators = max([2, len(row), *map(len, before[-5:])]) - 1
    lines = [line.split(sep) for cell in row for line in cell.split("\n")[1:]]
    return any(len(line) > separators and any(number(x.strip()) for x in line) for line in lines)
