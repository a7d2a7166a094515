"""Read the headers of a wide table: which columns make one variable, and how they are numbered."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import pandas as pd

from caperlib.data.cells import dates
from caperlib.data.cells.scalars import DETECTIONS, as_headed, name_key, number
from caperlib.data.columns import find_column, match_column
from caperlib.data.messages import doubt, option
from caperlib.data.reading import derived, reading_of
from caperlib.data.reshape.history_strings import history_columns
from caperlib.errors import InputError

Key = tuple[Any, ...]

_GAP = r"[\s._\-\[(#]{0,3}"
_ONE = rf"(.*?)(?:[\s._\-](?:visit|v))?{_GAP}(\d{{1,9}})"
_SECOND = r"(?:(?:[\s._\-–]v?|, ?| - | to )(\d{1,9})(?: ?(?:k?m|ft|min))?)?"
_NUMBERED = {
    1: re.compile(rf"{_ONE}[\])]?", re.IGNORECASE),
    2: re.compile(rf"{_ONE}{_SECOND}[\])]?", re.IGNORECASE),
}


class Variable(NamedTuple):
    """The stem that some headers share, and their columns by the numbers or date that follow it."""

    name: str
    columns: dict[Key, str]


def numbered_columns(
    table: pd.DataFrame, response: str, left_out: Collection[str] = (), depth: int = 2
) -> dict[str, Variable]:
    """Group numbered columns by stem. The header ``y, y, y`` is three visits.

    >>> numbered_columns(pd.DataFrame(columns=["site", "Y.1", "Y.2"]), "y")
    {'y': Variable(name='Y', columns={(1,): 'Y.1', (2,): 'Y.2'})}
    """
    found: dict[str, Variable] = {}
    wanted, unclear, copies = name_key(response), set(), Counter[str]()
    for column in table.columns:
        header = as_headed(column)
        match = _NUMBERED[depth].fullmatch(header[:200])
        if header != str(column) and (not match or name_key(header) == wanted):
            copies[header] += 1
            name, key = header, tuple([copies[header]])
        elif match and name_key(column) not in left_out:
            name, key = match[1], tuple(int(number) for number in match.groups()[1:] if number)
        else:
            continue
        columns = found.setdefault(name_key(name), Variable(name, {})).columns
        if key in columns and wanted and name_key(name) == wanted:
            raise InputError(
                f"Columns {columns[key]!r} and {column!r} name the same visit. Rename one."
            )
        if key in columns:
            unclear.add(name_key(name))
        columns[key] = column
    for stem, (name, columns) in found.items():
        keys = sorted(columns)
        rising = len(keys) > 1 and all(len(key) == 2 and key[0] < key[1] for key in keys)
        if rising and all(b[0] - a[1] in (0, 1) for a, b in pairwise(keys)):
            # 0-100 and 100-200 are classes of distance, not seasons and visits.
            found[stem] = Variable(name, {(at,): columns[key] for at, key in enumerate(keys, 1)})
        elif all(key[1:] == (0,) for key in keys):  # Headers saved as the numbers 1.0, 2.0.
            found[stem] = Variable(name, {key[:1]: column for key, column in columns.items()})
        else:
            continue
        depth = 1 if stem == wanted else depth
    if depth == 2 and wanted:
        # Beside y.1, the column obs_2.1 is the first visit of obs_2; so is sp2.1 of sp2.
        single = numbered_columns(table, response, left_out, 1)
        if wanted in single and (wanted not in found or max(map(len, found[wanted].columns)) == 1):
            return single
    return {stem: variable for stem, variable in found.items() if stem not in unclear}


def dated_columns(table: pd.DataFrame) -> dict[str, Variable]:
    """Group columns such as ``2023-05-14`` or ``wind 14/05/2023`` by stem."""
    found: dict[str, Variable] = {}
    for column in table.columns:
        # R puts X before a name that starts with a digit.
        text = re.sub(r"^X(?=\d)", "", as_headed(column))
        for gap in re.finditer(r"^|(?<=\D)[\s._(]+", text[:200]):
            name, date = text[: gap.start()], text[gap.end() :].removesuffix(")")
            # A date with no year must be the whole header: y May 14 could be a 14th visit.
            if dates.readings(date) or (not gap.end() and dates.lacks_year(date)):
                own = found.setdefault(name_key(name), Variable(name, {})).columns
                own[date, sum(key[0] == date for key in own)] = column
                break
    return {stem: variable for stem, variable in found.items() if len(variable.columns) > 1}


def listed(table: pd.DataFrame, response: str) -> list[list[str]]:
    """The columns meant by each piece of ``May:July`` or ``May,June``; none for a plain name."""
    columns = list(table.columns)
    if not re.search("[:,]", response) or match_column(columns, response):
        return []
    found = []
    for piece in re.split(r",(?![\d. ]+[\])])", response):  # Not the comma in (25,50].
        ends = [piece] if match_column(columns, piece) else piece.split(":", 1)
        at = [columns.index(find_column(columns, end, "a visit")) for end in ends]
        found.append(columns[min(at) : max(at) + 1])
    return found


def name_columns(table: pd.DataFrame, site: str | None, response: str | None) -> pd.DataFrame:
    """Where the file names no columns, give the user's names to the sites and the response."""
    if not reading_of(table).unnamed:
        return table
    site, names = site or "site", {}
    strings, chosen = history_columns(table), sum(listed(table, response or ""), [])
    if not match_column(table.columns, site):
        if "site" in table:
            names["site"] = site
        elif table.columns[0] not in [*strings, *chosen] and _holds_labels(table):
            names[table.columns[0]] = site
    visits = table.columns.difference(reading_of(table).site_columns, sort=False)
    if not response or not (match_column(visits, response) or chosen):
        response = response or ("history" if strings else "y")
        free = [name for name in visits if name not in names and name_key(name) != name_key(site)]
        if strings:
            names[strings[0]] = response
        elif "y.1" in table or "y.1.1" in table:
            names |= {name: response + name[1:] for name in free if re.match(r"y\.\d", name)}
        else:
            # An empty column between others is a visit that was never made, and keeps its number.
            places = {name: int(name[7:]) for name in free if re.fullmatch(r"column \d+", name)}
            _refuse_outsize(table[list(places)])
            start = min(places.values(), default=1) - 1
            names |= {name: f"{response}.{at - start}" for name, at in places.items()}
    renamed = table.rename(columns=names)
    if len(twice := renamed.columns[renamed.columns.duplicated()]):
        raise InputError(f"Two columns would both be {twice[0]!r}. Rename one.")
    strings = [names.get(name, name) for name in strings]
    return derived(renamed, table, unnamed=False, numbers_sites=True, histories=strings)


def _refuse_outsize(visits: pd.DataFrame) -> None:
    """Refuse a column of a headerless file whose large values suggest a covariate."""
    means = visits.select_dtypes("number").mean()
    if len(odd := means[1:][means[1:] > 10 * means.quantile(0.5, interpolation="lower") + 5]):
        raise InputError(
            f"The values of {odd.index[0]!r} are far above the others, so it may not be a visit. "
            f"List the visits, as in {option('response', f'{means.index[0]}:{means.index[-2]}')}."
        )


def _holds_labels(table: pd.DataFrame) -> bool:
    """Say whether the first column of a headerless file names the sites."""
    first, *others = (column for _, column in table.items())
    if first.name != "column 1" or not others or first.nunique() < max(3, 0.9 * len(table)):
        return False
    if first.dtype.kind not in "if":
        words = [x for x in first.dropna().map(str) if x.casefold() not in DETECTIONS]
        return sum(not number(x) or x[0] == "0" for x in words) > len(table) / 2
    alone = len(table) >= 10 and all(other.nunique() < 0.9 * len(table) for other in others)
    if found := alone or first.is_monotonic_increasing:
        doubt(
            "The first column was taken as the labels of the sites. If it is a visit, list the "
            f"visits, as in {option('response', f'column 1:{table.columns[-1]}')}."
        )
    return found
