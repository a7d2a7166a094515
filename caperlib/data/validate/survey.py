"""Check a table with one row per visit, and arrange it for a model."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data import limits
from caperlib.data.cells.conversion import as_covariate, as_labels, as_response
from caperlib.data.cells.scalars import is_missing
from caperlib.data.columns import codes_of, find_column, label, levels_of, listing, match_column
from caperlib.data.messages import first_row, keeps_doubts, option
from caperlib.data.order import HEADING, Seasons, read_seasons
from caperlib.data.reading import Reading, derived, reading_of
from caperlib.data.validate.species import found_nothing, with_zeros
from caperlib.data.validate.unused_columns import column_doubts, lacks_zeros, repeated_visits
from caperlib.errors import InputError

# What "drop" meant in fits saved in format 1: a blank drops its visit even in a season that
# does not use the covariate.
DROP_ANY = "drop in any season"


@dataclass(frozen=True)
class Survey:
    """A checked survey. A *unit* is one site in one season, for one species; they run site by site.

    Attributes:
        table: The columns in use, with skipped visits, in the user's order.
        visits: The rows that enter the likelihood, by unit; the index is their place in ``table``.
        unit: The unit of each of ``visits``, among all sites and seasons.
        occasion: Which of its unit's visits each is: by a ``visit`` column, or else by row order.
        units: One row per site and season, with the covariates that the state depends on.
        unused: The columns that play no part.
    """

    table: pd.DataFrame
    site: str
    response: str
    season: str | None
    sites: list[Any]
    order: Seasons
    visits: pd.DataFrame
    unit: np.ndarray
    occasion: np.ndarray
    units: pd.DataFrame
    notes: list[str]
    species: str | None
    reading: Reading
    unused: list[str]

    @property
    def seasons(self) -> list[Any]:
        """The labels of the seasons, in order."""
        return self.order.labels

    @cached_property
    def y(self) -> np.ndarray:
        """The response on each of ``visits``."""
        return np.array(self.visits[self.response], dtype=np.int64)

    @property
    def keys(self) -> list[str]:
        """The columns that name a unit."""
        return [key for key in (self.site, self.season, self.species) if key]

    @property
    def per_site(self) -> int:
        """How many units a site has."""
        return len(self.units) // len(self.sites)

    def account(self) -> str:
        """Count what was read, for the user to compare with the field sheets."""
        sites = self.unit // self.per_site
        visited, seen = len(np.unique(sites)), len(np.unique(sites[self.y > 0]))
        text = f"{len(self.y):,} visits to {visited:,} sites"
        text += f" in {len(self.seasons)} seasons" if self.season else ""
        if self.species:
            text += f", counting each of {self.per_site // len(self.seasons)} species' visits"
        text += f"; detections on {(self.y > 0).sum():,} visits, at {seen:,} sites"
        text += f", summing to {self.y.sum():,}" if self.y.max() > 1 else ""
        text += f"; {len(self.table) - len(self.y):,} visits skipped"
        idle = len(self.sites) - visited
        return f"{text}, with all those to {idle:,} more sites" if idle else text

    def with_response(self, y: np.ndarray) -> "Survey":
        """The same visits with other responses, given in the order of ``visits``."""
        column = pd.Series(y, self.visits.index).reindex(self.table.index)
        table, visits = self.table.copy(), self.visits.copy()
        table[self.response], visits[self.response] = column, y
        return replace(self, table=table, visits=visits)


@keeps_doubts
def validate_survey(
    table: pd.DataFrame,
    *,
    site: str,
    response: str,
    season: str | None = None,
    species: str | None = None,
    binary: bool = False,
    unit_columns: Iterable[str] = (),
    visit_columns: Iterable[str] = (),
    missing: str = "error",
    categories: Collection[str] = (),
    needed: Collection[tuple[str, slice]] = (),
    visit: str | None = "visit",
) -> Survey:
    """Check a long table and arrange it by unit.

    ``unit_columns`` must hold one value per unit; ``visit_columns`` may vary by visit. A blank in
    one on a visit with a response is an error, or drops that visit if ``missing="drop"``.
    ``categories`` are the covariates to keep as labels, whatever they look like. ``needed`` pairs a
    covariate with the seasons that use it; in the other seasons it may be blank.
    """
    if missing not in ("error", "drop", DROP_ANY):
        raise InputError(f"missing must be 'error' or 'drop', not {missing!r}.")
    site = find_column(table.columns, site, "the site")
    response = find_column(table.columns, response, "the response")
    season = find_column(table.columns, season, "the season") if season else None
    species = find_column(table.columns, species, "the species") if species else None
    keys = [key for key in (site, season, species) if key]
    if len({*keys, response}) <= len(keys):
        raise InputError("The site, season, species and response must be different columns.")
    state = [c for c in dict.fromkeys(unit_columns) if c not in keys]
    covariates = [c for c in dict.fromkeys([*state, *visit_columns]) if c not in keys]
    if response in covariates:
        raise InputError(f"The response '{response}' cannot be a covariate in a formula.")
    visit = visit and match_column(table.columns, visit)
    visit = None if visit in (*keys, response) else visit
    kept = dict.fromkeys([*keys, *([visit] if visit else []), response, *covariates])
    limits.require_table_within(len(table), len(kept))
    source, table = table, table[list(kept)].reset_index(drop=True)
    table.attrs = {}
    table[response] = as_response(source, response, binary=binary)
    for column in [*keys, *covariates]:
        read = as_labels if column in keys or column in categories else as_covariate
        table[column] = read(source, column).reset_index(drop=True)
    notes, given = [], len(table)
    empty = found_nothing(table[species], table[response]) if species else np.zeros(given, bool)
    made = table[response].notna().to_numpy()
    for key in keys:
        blank = made & table[key].isna() & ~(empty & (key == species))
        _refuse(blank, source, f"'{key}' is blank but '{response}' is not")
    names = levels_of(table[species][~empty]) if species else [None]
    if species:
        if len(names) < 2:
            raise InputError(f"'{species}' names fewer than two species. Leave species out.")
        if marks := listing(table[species][empty].dropna().unique()):
            notes.append(f"{marks} was read as a visit that found nothing, not a species.")
        if (blank := ~made & table[species].isna() & table[site].notna()).any():
            notes.append(
                f"Skipped {first_row(source, blank)}, with no species and no response. If that "
                "visit was made and found nothing, give it a response of 0."
            )
        table = with_zeros(table, keys[:-1], visit, species, response)
        source = derived(source[~empty], source, ~empty) if empty.any() else source
        made, given = table[response].notna().to_numpy(), len(source)
    if len(table) > given:
        notes.append(
            f"Added {len(table) - given:,} zeros, for species with no row on a visit that was "
            "made. If one was not looked for, give it a row with a blank response. A visit on "
            "which nothing at all was found needs a row too."
        )

    sites = levels_of(table[site])
    in_time = read_seasons(table[season]) if season else Seasons([None], [])
    seasons = in_time.labels
    if season and seasons != levels_of(table[season]):  # Formulas and figures use this order.
        table[season] = pd.Categorical(table[season], seasons, ordered=True)
    advice = f"Do '{site}' and '{season}' name the site and the season?"
    layers = len(seasons) * len(names)
    limits.require_within(len(sites) * layers, limits.SITE_SEASONS, "site-seasons", advice)
    site_code = codes_of(table[site], sites)
    season_code = codes_of(table[season], seasons) if season else np.zeros(len(table), dtype=int)
    unit = np.where((site_code < 0) | (season_code < 0), -1, site_code * len(seasons) + season_code)
    if species:
        kind = codes_of(table[species], names)
        unit = np.where((unit < 0) | (kind < 0), -1, unit * len(names) + kind)

    notes += [f"'{name}' was taken as the name of a site." for name in sites if is_missing(name)]
    if visit and (repeated := repeated_visits(source, [*keys, visit], made[:given])):
        notes.append(
            f"{repeated} All were kept as separate visits. If they are from different years, name "
            "the season; if they are copies, remove them."
        )
    for column in covariates:
        spans = [span for name, span in needed if name == column and missing != DROP_ANY]
        spans = spans or [slice(None)]
        used = np.isin(season_code, [code for span in spans for code in range(len(seasons))[span]])
        blank = made & used & table[column].isna().to_numpy()
        if blank.any() and missing == "error":
            where = label(table[site].iloc[blank.argmax()])
            problem = f"'{column}' is blank on a visit to site '{where}' that has a response"
            advice = f" Fill it in, or drop such visits with {option('missing', 'drop')}."
            _refuse(blank, source, problem, advice)
        if blank.any():
            notes.append(f"Dropped {blank.sum()} visits on which '{column}' is blank.")
        made = made & ~blank
    if not made.any():
        raise InputError(f"No visit has a value of '{response}' and of every covariate.")
    most, advice = np.bincount(unit[made]).max(), f"Does '{site}' name the site?"
    limits.require_within(most, limits.VISITS_PER_SITE, "visits to one site", advice)

    y = np.where(made, table[response], np.nan)
    if visit:
        occasion = codes_of(table[visit], levels_of(table[visit]))
    else:
        occasion = pd.Series(unit).groupby(unit).cumcount().to_numpy()
    others = [name for name in source if name not in (*keys, visit, response, HEADING)]
    rows = pd.DataFrame({"y": y, "unit": unit, "season": season_code, "visit": occasion})[:given]
    doubts = column_doubts(source, rows, others, covariates)
    notes += [*doubts.values(), *lacks_zeros(y[made], unit[made], binary)]
    for column in doubts:
        if column not in table:  # So that a saved fit warns again.
            table[column] = source[column].reset_index(drop=True)

    # Sorting on content makes a fit independent of the order of the rows, to the last digit.
    ranks = [codes_of(table[c], levels_of(table[c])) for c in reversed(kept) if c not in keys]
    order = np.lexsort([*ranks, unit])
    order = order[made[order]]
    levels = {site: sites, season: seasons, species: names}
    grid = pd.MultiIndex.from_product([levels[key] for key in keys], names=keys)
    units = grid.to_frame(index=False)
    for key in keys:
        if isinstance(table[key].dtype, pd.CategoricalDtype):
            units[key] = units[key].astype(table[key].dtype)
    for column in state:
        units[column] = _by_unit(table, column, keys, unit, len(sites), layers)
    return Survey(
        table, site, response, season, sites, in_time, table.iloc[order], unit[order],
        occasion[order], units, notes, species, replace(reading_of(source), rows=None),
        [name for name in others if name not in (*covariates, reading_of(source).effort)],
    )  # fmt: skip


def as_fitted(arguments: dict[str, Any]) -> dict[str, Any]:
    """A saved model's arguments, with the seasons and species that its estimates belong to.

    Earlier releases sorted seasons as text, and took every label for a species.
    """
    species = arguments.get("species")
    for name in filter(None, [arguments.get("season"), species]):
        table = arguments["table"]
        own, levels = read_seasons(table[name]), levels_of(table[name])
        reordered = own.unclear or own.labels != levels
        if found_nothing(table[name], 1).any() if name == species else reordered:
            table[name] = pd.Categorical(table[name], levels, ordered=True)
    return arguments


def _refuse(bad: Any, table: pd.DataFrame, problem: str, advice: str = "") -> None:
    bad = np.asarray(bad)
    if bad.any():
        own = bad[: len(table)]
        row = first_row(table, own) if own.any() else "a row added for an unlisted species"
        raise InputError(f"In {row}, {problem}.{advice}")


def _by_unit(
    table: pd.DataFrame,
    column: str,
    keys: Sequence[str],
    unit: np.ndarray,
    sites: int,
    seasons: int,
) -> pd.Series:
    """One value per unit. A value that belongs to a site, or to a season, fills in the gaps."""
    known = (unit >= 0) & table[column].notna().to_numpy()
    values, unit = table[column][known], unit[known]
    distinct = values.groupby(unit).nunique()
    if (distinct > 1).any():
        own = values[unit == distinct.index[distinct > 1][0]]
        where = ", ".join(f"{key} '{label(table.at[own.index[0], key])}'" for key in keys)
        raise InputError(
            f"'{column}' differs between visits to {where}: {listing(own.unique(), 2)}. "
            "Only detection can depend on a covariate that changes from visit to visit."
        )
    every = np.arange(sites * seasons)
    filled = values.groupby(unit).first().reindex(every)
    for group in (every // seasons, every % seasons) if seasons > 1 else ():
        if filled.groupby(group).nunique().max() <= 1:
            return filled.groupby(group).transform("first")
    return filled
