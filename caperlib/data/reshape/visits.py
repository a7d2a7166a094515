"""Decide which columns of a wide table are the response, and the season and visit of each."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data import order
from caperlib.data.cells import dates
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import listing, match_column
from caperlib.data.messages import doubt, option
from caperlib.data.reading import reading_of
from caperlib.data.reshape.headers import Key, Variable, dated_columns, listed, numbered_columns
from caperlib.errors import InputError


@dataclass
class Visits:
    """The variables of a wide table, numbered by visit or by season and visit.

    Attributes:
        response: The stem of the response, among the ``variables``.
        dates: The date of each visit, if the headers give it.
        dropped: Columns of the visits that the user did not list.
    """

    variables: dict[str, Variable]
    response: str
    dates: list[Any] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)

    @property
    def columns(self) -> dict[Key, str]:
        """The columns of the response, in order."""
        return dict(sorted(self.variables[self.response].columns.items()))

    def renumber(self, new: dict[Key, Key]) -> None:
        """Renumber the response, and every variable that is numbered like it."""
        known = self.columns.keys()
        for stem, (name, own) in self.variables.items():
            if own.keys() <= known and (new.keys() <= own.keys() or self.dates):
                self.dropped += [column for key, column in own.items() if key not in new]
                self.variables[stem] = Variable(name, {new[k]: own[k] for k in new if k in own})


def find_visits(
    table: pd.DataFrame, response: str, season: str | None, left: Collection[str]
) -> Visits:
    """Find the listed columns, or those with the response's stem. ``left`` are never visits."""
    pieces, dated = listed(table, response), dated_columns(table)
    if chosen := list(dict.fromkeys(sum(pieces, []))):
        numbered = numbered_columns(table, "")
        stems = [v for k, v in numbered.items() if k != "column" and re.search(r"[^\W\d]", k)]
        shared = [v.name for v in [*dated.values(), *stems] if {*chosen} <= {*v.columns.values()}]
        free = "response" if "y" in numbered or match_column(chosen, "y") else "y"
        response = [*filter(None, shared[:1]), free][0]
    stem = name_key(response)
    variables = numbered_columns(table, response, {*left} - {*map(name_key, chosen)})
    if by_date := stem in dated or (
        "" in dated and stem not in variables and (not chosen or shared)
    ):
        days = {name_key(column) for own in dated.values() for column in own.columns.values()}
        variables = numbered_columns(table, response, {*left, *days}) | dated
    if chosen and not shared:
        variables = numbered_columns(table, response, {*left, *map(name_key, chosen)})
        variables[stem] = Variable(response, {(at,): c for at, c in enumerate(chosen, 1)})
    elif stem not in variables and "" in variables:  # PRESENCE heads its visits 1-1, 1-2, ...
        variables[stem] = Variable(response, variables.pop("").columns)
    if stem not in variables:
        raise InputError(
            f"No columns are named {response}.1, {response}.2 and so on. The columns are "
            f"{listing(table.columns)}. List the visits, as in {option('response', 'May:July')}."
        )
    visits = Visits(variables, stem)
    keys = {column: key for key, column in variables[stem].columns.items()}
    own = [keys[column] for column in chosen or keys]
    if not chosen:
        _warn_of_strays(table, visits, left)
    if by_date:
        _number_dates(visits, own, reading_of(table).date_order, bool(season))
    elif len(pieces) > 1 and own != sorted(own) and len(own[0]) == 1:
        visits.renumber({key: (at,) for at, key in enumerate(own, 1)})
    elif chosen:
        visits.renumber({key: key for key in own})
    elif len(own[0]) == 1:
        _add_first_visit(table, visits, left)
    if len({len(key) for key in visits.columns}) > 1:
        raise InputError(
            "Some response columns carry one number and some two. Name them all like y.1, or all "
            "like y.2019.1 for season and visit."
        )
    if len(own[0]) == 2 and not by_date:
        _find_seasons(visits, own, bool(season))
    return visits


def _number_dates(visits: Visits, keys: list[Key], wanted: str | None, by_season: bool) -> None:
    """Number visits by their dates. ``wanted`` is the user's order of day and month."""
    found = {key: dates.readings(key[0]) for key in keys}
    orders = [own for own in dates.possible_orders(found.values()) if wanted in (None, own)]
    when: dict[Key, Any] = {key: key[0] for key in keys}
    if dates.agree(found.values(), orders):  # Otherwise they stay text, in the columns' order.
        when = {
            key: found[key][orders[0]] for key in sorted(keys, key=lambda k: found[k][orders[0]])
        }
    years = {tuple(order.season_years([found[key][own] for key in when])) for own in orders}
    if by_season and len(years) > 1:
        dates.require_order({key[0]: found[key] for key in keys}, repr)
    seasons = [(year,) for year in years.pop()] if by_season and years else [()] * len(keys)
    count, new = Counter[Key](), {}
    for key, season in zip(when, seasons, strict=True):
        count[season] += 1
        new[key] = (*season, count[season])
    visits.dates = [when[key] for key in sorted(new, key=new.__getitem__)]
    visits.renumber(new)


def _find_seasons(visits: Visits, keys: list[Key], asked: bool) -> None:
    """Decide whether two numbers are season and visit, visit and year, or month and day."""
    first, second = np.array(keys).T
    counted = [len({*own} - {0}) == own.max() for own in (first, second)]
    is_grid = len(keys) == len({*first}) * len({*second})
    dated = not counted[1] and 12 < np.max(keys) <= 31 and min(first.max(), second.max()) <= 12
    if counted[0] and not counted[1] and is_grid or order.are_years(second):
        first, second = second, first
    elif dated and not asked:
        visits.dates = [f"{a:02}-{b:02}" for a, b in keys]
        return visits.renumber({key: (at,) for at, key in enumerate(keys, 1)})
    by_visit = keys == sorted(keys, key=lambda key: key[::-1]) != sorted(keys)
    plain = counted[1] and not by_visit and (asked or not 1 < first.min() <= 12)
    if not (plain or order.are_years(first) or np.ptp(first) == 0):
        doubt(
            f"{visits.columns[keys[-1]]!r} was read as season {first[-1]}, visit {second[-1]}. If "
            "that is wrong, head the columns like y.2019.1 for season and visit, or by date."
        )
    pairs = zip(order.full_years(first), second.tolist(), strict=True)
    visits.renumber(dict(zip(keys, pairs, strict=True)))


def _add_first_visit(table: pd.DataFrame, visits: Visits, left: Collection[str]) -> None:
    """R and pandas turn the header ``y, y, y`` into ``y, y.1, y.2``, whose ``y`` is a visit."""
    columns, names = visits.columns, list(table.columns)
    free = [name for name in names if name_key(name) not in left and name not in columns.values()]
    bare = match_column(free, visits.response)
    if not bare or names.index(bare) > min(map(names.index, columns.values())):
        return
    first = pd.to_numeric(table[bare], errors="coerce").dropna()
    later = table[list(columns.values())].apply(pd.to_numeric, errors="coerce").fillna(0)
    counts = first.between(0, 10 * later.max(axis=None) + 10) & (first % 1 == 0)
    if not counts.all() or is_coordinate(table, bare, visits.variables):
        return
    if any(np.array_equal(first, summary) for summary in (later.max(axis=1), later.sum(axis=1))):
        return doubt(
            f"Column {bare!r} equals the highest or the sum of the numbered ones, so it was not "
            "read as the first visit. If it is one, rename it."
        )
    for stem, (name, own) in visits.variables.items():
        if own.keys() == columns.keys() and (start := match_column(names, name)):
            in_order = enumerate([start, *(own[key] for key in sorted(own))], 1)
            visits.variables[stem] = Variable(name, {(at,): column for at, column in in_order})
    doubt(
        f"Column {bare!r} was read as the first visit and {columns[min(columns)]!r} as the second, "
        f"as R and pandas number repeated headers. If it is not one, say {option('keep', bare)}."
    )


def is_coordinate(table: pd.DataFrame, column: str, variables: Collection[str]) -> bool:
    """Whether a column y, in a table that has y.1 and y.2, is the partner of a column x."""
    beside_x = name_key(column) == "y" and match_column(table.columns, "x") and "x" not in variables
    return bool(beside_x and pd.to_numeric(table[column], errors="coerce").max() > 1)


def _warn_of_strays(table: pd.DataFrame, visits: Visits, left: Collection[str]) -> None:
    """Warn of columns that look like visits, by their name or by their place, number and values."""
    columns, place = visits.columns, {name: at for at, name in enumerate(table.columns)}
    alike = re.compile(rf"{re.escape(visits.response)} ?\d")
    if not alike.match(name_key(next(iter(columns.values())))):
        alike = re.compile(rf"{alike.pattern}|x?\d+[-/ ]\d|[<>] ?\d|\d+ ?\+")  # Dates, classes.
    unread = [c for c in place if c not in columns.values() and name_key(c) not in left]
    strays = [c for c in unread if alike.match(name_key(c))]
    lone = [next(iter(own.items())) for _, own in visits.variables.values() if len(own) == 1]
    for key, name in lone:
        beside = [(columns.get((*key[:-1], key[-1] + step)), step) for step in (-1, 1)]
        if key not in columns and any(c and place[c] == place[name] + step for c, step in beside):
            cells = table[[name, *columns.values()]].apply(pd.to_numeric, errors="coerce")
            own, highest = cells.pop(name).dropna(), cells.max(axis=None)
            if len(own) and own.between(0, 2 * highest).all() and not (own % 1).any():
                strays.append(name)
    if strays:
        doubt(
            f"Not read as visits, though they look like them: {listing(dict.fromkeys(strays), 5)}. "
            f"If they are, rename or list them, as in {option('response', 'May:July')}."
        )


def occasions_of(
    table: pd.DataFrame, columns: dict[Key, str], season: str | None, per_season: int | None
) -> pd.DataFrame:
    """Return the season, if the headers hold one, and the visit of each response column."""
    numbers = np.array(list(columns))
    in_rows = season is not None and match_column(table.columns, season)
    if in_rows and (numbers.shape[1] == 2 or per_season is not None):
        raise InputError(f"Seasons are given both by the column {season!r} and by the headers.")
    name = season or ("season in header" if match_column(table.columns, "season") else "season")
    if numbers.shape[1] == 2:
        return pd.DataFrame(numbers, columns=[name, "visit"])
    visits = numbers[:, 0]
    if (season or per_season) and not in_rows and (years := _run_together(visits)):
        if per_season not in (None, (visits % 10).max()):
            raise InputError(f"The headers show {(visits % 10).max()} visits in each season.")
        return pd.DataFrame({name: years, "visit": visits % 10})
    if per_season == 1:  # Headers that skip a season, or are out of order, remain as its labels.
        labels = pd.Series(visits if order.are_years(visits) else list(columns.values()))
        if (own := order.read_seasons(labels)).uneven or (own.gaps and own.labels != list(labels)):
            return pd.DataFrame({name: labels, "visit": 1})
    if per_season is not None:
        if per_season < 1 or len(visits) % per_season or (np.diff(visits) != 1).any():
            raise InputError(
                f"The {len(visits)} response columns do not split into seasons of "
                f"{per_season} visits: they must be numbered in sequence, with no gap."
            )
        seasons, visits = np.divmod(np.arange(len(visits)), per_season)
        return pd.DataFrame({name: seasons + 1, "visit": visits + 1})
    if season is not None and not in_rows:
        raise InputError(
            f"There is no column {season!r}, and the headers number only visits. Name them like "
            f"y.2019.1, or give the visits in each season, as in {option('visits_per_season', 3)}."
        )
    are_years = len(visits) > 1 and order.are_years(visits)
    if (are_years or _run_together(visits)) and not reading_of(table).pooled:
        how = option("visits_per_season", 1) + " and " if are_years else ""
        doubt(
            f"The visits are numbered {visits[0]} to {visits[-1]}, and were read as one closed "
            f"season. If the numbers hold seasons, say {how}{option('season', 'year')}; if not, "
            f"{option('repeats', 'keep')}."
        )
    return pd.DataFrame({"visit": visits})


def _run_together(numbers: np.ndarray) -> list[int]:
    """Return the seasons in headers such as det991, det992, det001; none if they are not so."""
    seasons, visits = np.divmod(numbers, 10)
    expected = np.tile(np.arange(1, visits.max() + 1), len(set(seasons)))
    fits = visits.max() > 1 and len(set(seasons)) > 1 and np.array_equal(visits, expected)
    return order.full_years(seasons) if fits else []
