"""Find the table among the rows of a file: its header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from caperlib.data import limits
from caperlib.data.cells.scalars import is_missing, name_key, number
from caperlib.data.formats.header import Row, column_names, find_header, join_rows, role_of, spelled
from caperlib.data.messages import OptionError, and_more, doubt, option, show
from caperlib.data.reading import Reading
from caperlib.errors import InputError

_UNIT = re.compile(
    r"[(\[].*[)\]]|[kcm]?m[2²]?|ha|%|°[CF]?|deg(rees)?|m/s|km/h|mph"
    r"|k?g|h|min|s|days?|ft|m a\.?s\.?l\.?"
)
_FOOTNOTE = re.compile(r"```|[#*]+ |(notes?|source)\b.*:|(\S+ ){5}", re.IGNORECASE)
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?totals?|sum|mean|average|all sites|summe|gesamt|somme|totale|totaal|suma",
    re.IGNORECASE,
)


@dataclass
class Grid:
    """The cells of a file, in whatever format.

    Attributes:
        sep: The separator of a text file; empty for any other.
        numbers: The file's row number for each data row, if the format declares the header.
        labels: Columns that the format declares to be text.
        factors: The levels of each column that the format declares to be a factor.
    """

    rows: list[Row]
    reading: Reading = field(default_factory=Reading)
    sep: str = ""
    numbers: Sequence[int] | None = None
    labels: list[str] = field(default_factory=list)
    factors: dict[str, pd.CategoricalDtype] = field(default_factory=dict)


def find_table(
    grid: Grid, header_row: int | None, totals: str | None, expected: Collection[str] = ()
) -> tuple[dict[str, NDArray[np.object_]], list[int]]:
    """Return the cells of each column by name, and the row number of each data row."""
    rows = {at: row for at, row in enumerate(grid.rows, 1) if row.count("") < len(row)}
    if not rows:
        raise InputError("The file is empty.")
    if grid.numbers is not None:
        header, body = grid.rows[0], {at: row for at, row in rows.items() if at > 1}
    elif grid.reading.unnamed:
        header, body = [""] * Counter(map(len, rows.values())).most_common(1)[0][0], rows
    else:
        header, body = _under_header(rows, header_row, set(map(name_key, expected)), grid)
    if grid.numbers is None:
        _drop_annotations(body, header, grid.reading)
    if not body:
        raise InputError("The file has a header but no rows of data.")
    if grid.sep:
        _check_lengths(body, header, grid.sep)
    if totals != "keep" and not grid.labels:  # Programs that declare their columns add no totals.
        _settle_totals(body, totals, grid.reading.notes)
    width = max(len(header), *map(len, body.values()))
    limits.require_table_within(len(body), width)
    padded = (row + [""] * (width - len(row)) for row in body.values())
    cells = np.fromiter(chain.from_iterable(padded), object).reshape(-1, width)
    names = column_names(header + [""] * (width - len(header)))
    named = [at < len(header) and header[at] != "" for at in range(width)]
    columns = {
        name: cells[:, at] for at, name in enumerate(names) if named[at] or any(cells[:, at] != "")
    }
    return columns, [grid.numbers[at - 2] for at in body] if grid.numbers else list(body)


def _under_header(
    rows: dict[int, Row], header_row: int | None, expected: set[str], grid: Grid
) -> tuple[Row, dict[int, Row]]:
    """The header, from one row or two, and the rows of data below it."""
    first = last = header_row or find_header(rows, expected)
    if first not in rows:
        raise InputError(f"Row {first} is empty, so it cannot be the header.")
    header, notes = rows[first], grid.reading.notes
    below = list(islice((row for at, row in rows.items() if at > first), 200))
    for top in (first,) if header_row else (first - 1, first):
        upper, lower = rows.get(top), rows.get(top + 1)
        if upper and lower and (joined := join_rows(upper, lower, expected)):
            if top == first and role_of(upper, below, expected) != "header":
                continue
            if top < first and (titled := _under_one_title(lower, joined)):
                grid.reading.titled = titled
                break
            header, first, last = joined, top, top + 1
            notes.append(f"Joined rows {first} and {last} into one header.")
            break
    if not header_row and first == last:
        _check_header(header, first, below, expected, grid)
    if not header_row and first > min(rows):
        notes.append(f"Took row {first} as the header and skipped the rows above it.")
    body = {at: row for at, row in rows.items() if at > last}
    # A copy of the header is skipped only if it has a word in it, since 1, 2, 3 may be counts.
    worded = any(cell != "" and not number(cell) for cell in rows[first])
    again = [at for at, row in body.items() if row == rows[first]] if worded else []
    again += [at + 1 for at in again if last > first and body.get(at + 1) == rows[last]]
    _skip(body, again, "a copy of the header", notes)
    blanks = set(filter(is_missing, {row[0] for row in body.values()}))
    empty = [at for at, row in body.items() if row[0] in blanks and all(map(is_missing, row))]
    _skip(body, empty, "no value", notes)
    return header, body


def _under_one_title(lower: Row, joined: Row) -> dict[str, str]:
    """If distinct names stand under a single title, map each to its name with that title."""
    own, full = list(map(spelled, lower)), list(map(spelled, joined))
    if len(set(own) - {""}) < len(full):
        return {}
    titled = {name: new for name, new in zip(own, full, strict=True) if name != new}
    titles = {new.removesuffix(name) for name, new in titled.items()}
    rivals = any(name[-1].isdecimal() for name in own if name not in titled)
    return titled if len(titles) == 1 and not rivals else {}


def _check_header(header: Row, at: int, below: list[Row], expected: set[str], grid: Grid) -> None:
    """Refuse a header that looks like data, and warn of one that might be."""
    role, counting = role_of(header, below, expected), [str(k + 1) for k in range(len(header))]
    advice = (
        "If the file has none, read it with header=False (--no-header); if that row does name "
        f"the columns, with {option('header_row', at)}."
    )
    problem = f"Row {at}, which starts with {show(header[0])}, looks like data and not a header."
    if role == "data":
        raise OptionError(f"{problem} {advice}")
    if role == "either":
        grid.reading.header_doubt = f"{problem} {advice}"
        doubt(f"Row {at} could be data, but was taken as the header. {advice}")
    elif all(map(number, header)):
        doubt(f"Row {at} holds only numbers, and was taken as the header. {advice}")
    elif len(set(header)) == 1 < len(header) and below and [*map(spelled, below[0])] == counting:
        doubt(f"Row {at + 1} was read as data. If it numbers the visits, remove it.")


def _skip(body: dict[int, Row], found: list[int], reason: str, notes: list[str]) -> None:
    for at in found:
        del body[at]
    if found:
        notes.append(f"Skipped row {found[0]}{and_more(len(found))}, which holds {reason}.")


def _drop_annotations(body: dict[int, Row], header: Row, reading: Reading) -> None:
    """Remove a row of units under the header and footnotes under the table."""
    first = next(iter(body), 0)
    cells = [str(cell) for cell in body.get(first, []) if not is_missing(cell)]
    if cells and all(map(_UNIT.fullmatch, cells)):
        reading.units = dict(zip(column_names(header), map(str, body[first]), strict=False))
        _skip(body, [first], "units", reading.notes)
    below = []
    for at, row in reversed(body.items()) if len(header) > 1 else ():
        filled = [cell for cell in row if cell != ""]
        if len(filled) > 1 or not _FOOTNOTE.match(str(filled[0])):
            break
        below.append(at)
    _skip(body, below[::-1], "a note under the table", reading.notes)


def _check_lengths(body: dict[int, Row], header: Row, sep: str) -> None:
    """A row with too many or too few separators may have its values under the wrong names."""
    width = len(header)
    # Even a blank extra cell shows that values have shifted, unless most rows have one.
    padded = sum(len(row) > width for row in body.values()) > len(body) / 2
    long = [
        at
        for at, row in body.items()
        if len(row) > width and (any(row[width:]) or (not padded and row[width - 1] != ""))
    ]
    if long:
        raise OptionError(
            f"Row {long[0]} has {len(body[long[0]])} cells but the table has {width} columns"
            f"{and_more(len(long))}. Put quotation marks round any value that contains {sep!r}, "
            f"or say how the file is laid out, as in {option('sep', 'tab')} or "
            f"{option('header_row', 3)}."
        )
    named = max((at for at, name in enumerate(header, 1) if name != ""), default=width)
    if short := [at for at, row in body.items() if len(row) < named]:
        doubt(
            f"Row {short[0]} has {len(body[short[0]])} cells but the table has {named} columns"
            f"{and_more(len(short))}. The last cells were taken as blank; check that no "
            "separator is missing and that the file is complete."
        )


def _settle_totals(body: dict[int, Row], totals: str | None, notes: list[str]) -> None:
    found = _totals_rows(body)
    if found and totals is None:
        label = next(cell for cell in body[found[0]] if cell != "")
        raise OptionError(
            f"Row {found[0]}, which starts with {show(label)}, looks like a row of totals"
            f"{and_more(len(found))}. Leave it out with {option('totals', 'drop')}, or read it as "
            f"data with {option('totals', 'keep')}."
        )
    _skip(body, found, "totals", notes)
    if not body:
        raise InputError("The file has no rows of data besides totals.")


def _totals_rows(body: dict[int, Row]) -> list[int]:
    def says_total(cell: object) -> bool:
        if not isinstance(cell, str):
            return False
        return bool(_TOTAL.fullmatch(cell.rstrip(": "))) or cell.lower().endswith(" total")

    labels = {label for label in {row[0] for row in body.values()} if says_total(label)}
    found = [at for at, row in body.items() if row[0] in labels]
    if len(found) > len(body) / 2:
        found = []  # A word that most rows carry is a category.
    rest = {at: row for at, row in body.items() if row[0] not in labels} if found else body
    if rest:
        *others, last = rest.values()
        labelled = any(
            (says_total(cell) or str(cell).lower().startswith(("total ", "total:")) and "" in last)
            and not any(cell in row[column : column + 1] for row in others)
            for column, cell in enumerate(last)
        )
        if labelled or _sums_the_rest(last, others):
            found.append(next(reversed(rest)))
    return sorted(found)


def _sums_the_rest(last: Row, others: list[Row]) -> bool:
    """Recognise totals in any language: every number is the sum of its column."""
    added = 0
    for column, cell in enumerate(last):
        if (total := number(cell)) is None:
            continue
        counts = Counter(row[column] for row in others if column < len(row))
        parts = [(part, times) for cell, times in counts.items() if (part := number(cell))]
        sums = [sum(part[mark] * times for part, times in parts) for mark in (0, 1)]  # type: ignore
        if not np.isclose(sums, total[:2], rtol=1e-4).any():
            return False
        terms = sum(times for part, times in parts if part.with_point)
        added += terms if terms > 2 else 0
    return added > 5  # A sum of fewer numbers can match by chance.
