"""Turn wide tables and detection histories into one row per visit."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data import limits, order
from caperlib.data.cells.column_types import as_text
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import as_names, find_column, listing, match_column
from caperlib.data.messages import doubt, keeps_doubts, option
from caperlib.data.reading import derived, reading_of
from caperlib.data.reshape.headers import Key, listed, name_columns
from caperlib.data.reshape.history_strings import history_texts, repeat_rows, spell_out
from caperlib.data.reshape.visits import find_visits, occasions_of
from caperlib.errors import InputError


@keeps_doubts
def wide_to_long(
    table: pd.DataFrame,
    site: str | None = None,
    response: str = "y",
    season: str | None = None,
    *,
    visits_per_season: int | None = None,
    keep: Collection[str] = (),
    frequency: str | bool | None = None,
) -> pd.DataFrame:
    """Stack ``y.1``, ``y.2``, ... and every variable numbered like them, adding ``visit``.

    Args:
        site: the column of site labels. Without one, rows are numbered in a column ``site``.
        response: the stem of the response's columns: ``y`` for ``y.1``, ``y_1`` or ``y1``. Or a
            name for columns that are headed by dates; or the columns, as in ``"May:July"``.
        season: an existing column, or the name of one to make from headers such as ``y.2019.1``.
        visits_per_season: splits ``y.1`` ... ``y.12`` into seasons of this many visits.
        keep: numbered columns, such as ``pc1`` and ``pc2``, that belong to sites, not visits.
        frequency: the column that says how many sites share a row, ``freq`` by default; or False.

    >>> wide = pd.DataFrame({"site": ["a"], "y.1": [3], "y.2": [0], "wind.1": [2], "wind.2": [5]})
    >>> wide_to_long(wide, site="site", response="y")
      site  visit  y  wind
    0    a      1  3     2
    1    a      2  0     5
    """
    table = name_columns(table, site, response)
    reading = reading_of(table)
    if site and not reading.numbers_sites:
        find_column(table.columns, site, "the site")
    site = match_column(table.columns, site or "site") or site or "site"
    keep = [*as_names(keep), *reading.site_columns]
    left = {name_key(name) for name in [*keep, site, season] if name}
    in_headers = not (visits_per_season or (season and match_column(table.columns, season)))
    visits = find_visits(table, response, season if in_headers else None, left)
    variables, keys, pieces = visits.variables, list(visits.columns), listed(table, response)
    headings, response = list(visits.columns.values()), variables[visits.response].name
    # A variable of the visits, such as n.1 and n.2, cannot be the frequency.
    numbered = {name_key(c) for _, own in variables.values() if len(own) > 1 for c in own.values()}
    frequency = reading.frequency if frequency is None else frequency
    table = repeat_rows(table, site, headings, frequency, left | numbered)
    limits.require_table_within(len(table) * len(keys), 1)
    occasions = occasions_of(table, visits.columns, season, visits_per_season)
    seasons = [(label,) for label in occasions.iloc[:, 0]] if occasions.shape[1] > 1 else []
    stacked, used, unstacked = {}, visits.dropped, {}
    for stem, (name, columns) in variables.items():
        whole, others = set(columns) == set(keys), {*table.columns} - {*columns.values()}
        if not (whole or (len(columns) > 1 and set(columns) <= set(seasons))):
            unstacked[name] = _mismatch(columns, keys)
        elif stem == visits.response or (name and not match_column(others, name)):
            stacked[name] = _stack(table, [columns.get(k) for k in (keys if whole else seasons)])
            used += list(columns.values())
    note = f"Stacked {listing(stacked, 8)} from {len(table):,} rows of {len(keys):,} visits."
    if visits.dates and not match_column(stacked, "date"):
        stacked["date"] = pd.Series(visits.dates * len(table))
    elif not seasons and (pieces or order.bounds(headings)):
        labels = pd.Categorical(headings, headings, ordered=len(pieces) > 1)
        stacked[order.HEADING] = pd.Series(labels[np.tile(range(len(keys)), len(table))])
    long = _lengthen(table.drop(columns=used), site, occasions, stacked)
    season = occasions.columns[0] if seasons else season and match_column(long.columns, season)
    meanings = occasions.apply(lambda own: f"{own.name} " + own.astype(str)).agg(", ".join, axis=1)
    return derived(
        long, table, np.arange(len(table)).repeat(len(keys)), note,
        roles={"site": site, "response": response} | ({"season": season} if season else {}),
        stacked=dict(zip(headings, meanings, strict=True)), unstacked=unstacked,
    )  # fmt: skip


def _mismatch(columns: dict[Key, str], keys: list[Key]) -> str:
    """Say why numbered columns did not become one variable."""
    key, example = next(iter(columns.items()))
    start = re.sub(rf"\d+(\D\d+){{{len(key) - 1}}}\W?$", "", str(example))
    if absent := [start + ".".join(map(str, key)) for key in keys if key not in columns]:
        return f"It was not stacked, because the wide table has no {listing(absent, 5)}."
    surplus = [column for key, column in columns.items() if key not in keys]
    return f"It was not stacked, because the response has no visit for {listing(surplus, 5)}."


@keeps_doubts
def from_histories(
    table: pd.DataFrame,
    site: str | None = None,
    history: str = "history",
    response: str = "detected",
    season: str | None = None,
    *,
    visits: int | None = None,
    visits_per_season: int | None = None,
    keep: Collection[str] = (),
    frequency: str | bool | None = None,
    digits: int | None = None,
) -> pd.DataFrame:
    """Spell out histories such as ``0110``, where ``-`` or ``.`` is a visit not made.

    Spaces may separate seasons (``011 0-0``). ``visits`` is the full length of a history, to
    restore leading zeros that a spreadsheet removed. For counts, ``digits`` says how many each
    takes: with 2, ``0312`` is 3 and 12. The rest is as for `wide_to_long`.

    >>> from_histories(pd.DataFrame({"site": ["a"], "history": ["01-"]}), site="site")
      site  visit  detected
    0    a      1       0.0
    1    a      2       1.0
    2    a      3       NaN
    """
    table = name_columns(table, site, history)
    history = find_column(table.columns, history, "the histories")
    texts = history_texts(table, history)
    values = spell_out(table, texts, visits, digits)
    names = [f"{response}.{visit + 1}" for visit in range(values.shape[1])]
    blocks = {
        tuple(len(block) // (digits or 1) for block in text.split()) for text in texts if text
    }
    if season and not match_column(table.columns, season) and not visits_per_season:
        sizes = blocks.pop() if len(blocks) == 1 else ()
        if len(sizes) > 1 and sum(sizes) == len(names):
            names = [f"{response}.{t + 1}.{k + 1}" for t, n in enumerate(sizes) for k in range(n)]
    elif not season and not visits_per_season and any(len(b) > 1 and min(b) > 1 for b in blocks):
        doubt(f"If the spaces in {history!r} divide seasons, say {option('season', 'year')}.")
    spelled = pd.DataFrame(values, table.index, names)
    wide = derived(pd.concat([table.drop(columns=history), spelled], axis=1), table)
    # A column with the name of the response must not be taken for a first visit.
    return wide_to_long(
        wide, site, response, season,
        visits_per_season=visits_per_season, keep=[*as_names(keep), response], frequency=frequency,
    )  # fmt: skip


def for_formulas(
    table: pd.DataFrame, response: str, used: Collection[str], lacking: Collection[str]
) -> tuple[pd.DataFrame, str]:
    """Check the columns ``used`` in formulas against the stacking. Also returns the response."""
    for lost in set(used) & set(lacking):
        raise InputError(f"The table has no column {lost!r}. {reading_of(table).unstacked[lost]}")
    name = match_column(set(used), response)
    if name and (own := match_column(table.columns, f"{name} of site")):
        # In gp(x, y), y means the coordinate, which was renamed when y.1 and y.2 were stacked.
        response = f"{name} of visit"
        table = derived(table.rename(columns={name: response, own: name}), table)
    return table, response


def _stack(table: pd.DataFrame, sources: list[str | None]) -> pd.Series:
    """Interleave columns, so that the visits to one site are consecutive."""
    blank = pd.Series(np.nan, index=table.index)
    parts = [blank if source is None else table[source] for source in sources]
    filled = [part for part in parts if part.notna().any()] or parts
    if all(part.dtype.kind in "biuf" for part in filled):
        cells = [part.to_numpy(dtype=float, na_value=np.nan) for part in parts]
        whole = all(part.dtype.kind in "iu" and part.notna().all() for part in parts)
        return pd.Series(np.column_stack(cells).ravel().astype(int if whole else float))
    cells = [part.astype(object).where(part.notna(), None) for part in parts]
    stacked = pd.Series(np.column_stack(cells).ravel(), dtype=object).infer_objects()
    if stacked.dtype == object and any(isinstance(cell, str) for cell in stacked.unique()):
        stacked = stacked.map(as_text, na_action="ignore")  # Observer 1 is also observer "1".
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in filled):
        levels = dict.fromkeys(level for part in filled for level in part.cat.categories)
        return stacked.astype(pd.CategoricalDtype(list(levels)))
    return stacked


def _lengthen(
    rest: pd.DataFrame, site: str, occasions: pd.DataFrame, stacked: dict[str, pd.Series]
) -> pd.DataFrame:
    """Put the stacked variables beside the columns that belong to the whole row."""
    limits.require_table_within(len(rest) * len(occasions), rest.shape[1] + len(stacked))
    row, occasion = np.indices((len(rest), len(occasions))).reshape(2, -1)
    if site not in rest:
        rest = rest.assign(**{site: np.arange(1, len(rest) + 1)})
    columns: dict[Any, Any] = {site: rest[site].array[row]}
    # The response may itself be called visit, or y like a coordinate.
    visit = "occasion" if "visit" in map(name_key, stacked) else "visit"
    for name, labels in occasions.rename(columns={"visit": visit}).items():
        columns[name] = labels.to_numpy()[occasion]
    columns |= stacked
    taken = set(map(name_key, columns))
    for name, values in rest.drop(columns=site).items():
        columns[f"{name} of site" if name_key(name) in taken else name] = values.array[row]
    return pd.DataFrame(columns)
