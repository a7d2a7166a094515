"""Find the row that names the columns, and tell it from a title and from a row of data."""

import re
from collections import Counter
from collections.abc import Collection
from datetime import datetime
from itertools import groupby, islice, zip_longest
from typing import Literal

from caperlib.data.cells import dates
from caperlib.data.cells.scalars import TRUTH, is_missing, name_key, number

Row = list[object]

_HISTORY = re.compile(r"(?![1-9]\d*-[1-9]\d*$)[\d.\-]{3,}")  # 2-1 is a season and a visit.
_LABELS = re.compile(
    r"(site|plot|station|point|transect|route|lek|unit|location|camera|species|year|id|nr|name)s?"
    r"( ?(id|no|code|name|number))?"
)
_SAMPLE = 200


def find_header(rows: dict[int, Row], expected: set[str]) -> int:
    """Return the nearly full row with the most names, looking down to the first number."""
    top = list(islice(rows, _SAMPLE))
    sample = [rows[at] for at in top[len(top) // 2 :]]
    filled = Counter(at for row in sample for at, cell in enumerate(row) if cell != "")
    dense = [at for at, count in filled.items() if count > len(sample) / 2]
    for at in top[:50] if expected else ():
        cells = [rows[at][column] for column in dense if column < len(rows[at])]
        if len(cells) - cells.count("") == len(dense) and expected <= set(map(name_key, cells)):
            top = top[top.index(at) :]
            break
    names: dict[int, int] = {}
    for at in top:
        row = rows[at]
        # R and pandas leave the column of row names without a name.
        row_names = row[0] == "" and 0 in dense
        cover = row_names + sum(column < len(row) and row[column] != "" for column in dense)
        values = [cell for cell in row if isinstance(cell, datetime) or number(cell)]
        words = {cell for cell in row if not is_missing(cell)} - set(values)
        if values and names and max(names.values()) > len(dense) / 2:
            break
        if cover >= 0.75 * len(dense) or (not values and len(words) > max(2, len(dense) / 2)):
            names[at] = len(words) + row_names
            if values:
                break
    return max(names, key=names.__getitem__, default=top[0])


def role_of(
    row: Row, below: list[Row], expected: Collection[str] = ()
) -> Literal["header", "data", "either"]:
    """Compare a row with those below it. Numbers such as years or distances can be a header.

    >>> [role_of([name, "10", "20"], [["S2", "31", "4"]]) for name in ("site", "S1", "Oak")]
    ['header', 'data', 'either']
    """
    below = [other for other in below[:_SAMPLE] if other != row] or below[:1]
    # ``values`` are the cells that look like the numbers or dates below them (``held``), and
    # ``names`` counts those that do not. A label can be ``alike`` or ``unlike`` those below it.
    values, held, names, alike, unlike = [], [], 0, False, False
    for cell, *column in zip_longest(row, *below, fillvalue=""):
        if cell == "":
            continue
        kinds = Counter(_kind(other) for other in column if other != "")
        usual = kinds.most_common(1)[0][0] if kinds else "word"
        if _kind(cell) == usual != "word":
            values.append(cell)
            held += [value.with_point for value in map(number, column) if value]
        elif usual == "word" and _shape(cell) in map(_shape, column):
            alike = True
        elif _LABELS.fullmatch(name_key(cell)):
            return "header"
        else:
            names, unlike = names + (usual != "word"), True
    if len(values) <= names or any(name_key(cell) in expected for cell in row):
        return "header"
    if len(set(values)) < len(values) or any(map(is_missing, values)) or (alike and not names):
        return "data"
    numbers = [value.with_point for value in map(number, values) if value]
    if len(numbers) < len(values):
        return "either" if unlike else "data"
    rising, falling = numbers == sorted(numbers), numbers == sorted(numbers, reverse=True)
    outsize = min(numbers) > max(held, default=0)
    years = all(year in range(1950, 2050) for year in numbers)
    if (rising and names) or (years and (outsize or len(numbers) > 1)):
        return "header"
    if len(numbers) > 1 and (numbers == list(range(1, len(numbers) + 1)) or (rising and outsize)):
        return "header"
    return "either" if unlike or outsize or (len(numbers) > 2 and (rising or falling)) else "data"


def join_rows(upper: Row, lower: Row, expected: Collection[str] = ()) -> Row | None:
    """One header from two, if names in the upper row span numbered columns of the lower.

    >>> join_rows(["", "y", "", "wind", ""], ["site", "1", "2", "1", "2"])
    ['site', 'y.1', 'y.2', 'wind.1', 'wind.2']
    """
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    above, own = ([spelled(pair[side]).removesuffix(".0") for pair in pairs] for side in (0, 1))
    # Survey 1 is a visit's number if it stands under several names. May 14 is a date.
    again = [text for text, uses in Counter(own).items() if uses > 1]
    counted = {text for text in again if text[-1:].isdecimal() and not dates.lacks_year(text)}
    # A run of numbered columns ends where the numbers begin again or a second name appears.
    runs: list[int | None] = []
    seen: set[str] = set()
    title, run = "", 0
    for name, text in zip(above, own, strict=True):
        numbered = text.isdecimal() or dates.readings(text) or dates.lacks_year(text)
        if not (numbered or text in counted):
            runs.append(None)
            seen, title, run = set(), "", run + 1
            continue
        if text in seen or (name and title and name != title):
            seen, title, run = set(), "", run + 1
        seen.add(text)
        title = title or name
        runs.append(run)
    # Counts can rise too. So a row of only numbers needs several of them under every name.
    sizes = Counter(runs).values()
    if all(map(number, own)) and (1 in sizes or (len(sizes) == 1 and all(above))):
        return None
    header: Row = []
    spans = False
    for key, members in groupby(range(len(pairs)), runs.__getitem__):
        columns = list(members)
        title = next((above[at] for at in columns if above[at]), "")
        for at in columns:
            if key is not None:
                visit = re.sub(r"^\D+(?=\d+$)", "", own[at]) if own[at] in counted else own[at]
                header.append(f"{title}.{visit}" if title else own[at])
                continue
            heads_group = above[at + 1 : at + 2] in ([""], [above[at]])
            stacked = own[at] and above[at] not in ("", own[at])
            if stacked and not heads_group and name_key(own[at]) not in expected:
                return None  # A name with a cell of its own below it: that row is data.
            header.append(own[at] or above[at])
        numbers = [int(own[at]) for at in columns if own[at].isdecimal() and len(own[at]) < 10]
        if key is not None and (0 in numbers or numbers != sorted(numbers)):
            return None
        spans |= key is not None and bool(title) and len(columns) > 1
    return header if spans else None


def column_names(header: Row) -> list[str]:
    """Name every column, telling blank and repeated names apart by their position."""
    names = list(map(spelled, header))
    uses = Counter(names)
    return [
        f"column {at}" if not name else f"{name} (column {at})" if uses[name] > 1 else name
        for at, name in enumerate(names, 1)
    ]


def spelled(cell: object) -> str:
    """A cell as the name of a column."""
    return f"{cell:%Y-%m-%d}" if isinstance(cell, datetime) else " ".join(str(cell).split())


def _kind(cell: object) -> str:
    if dates.readings(cell):
        return "date"
    text = str(cell).casefold()
    is_value = number(cell) or is_missing(cell) or text in TRUTH or _HISTORY.fullmatch(text)
    return "value" if is_value else "word"


def _shape(cell: object) -> str:
    return re.sub(r"\d+", "0", str(cell))
