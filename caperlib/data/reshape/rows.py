"""Choose the rows that count as visits, and join the covariates of a second table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data import limits
from caperlib.data.cells.column_types import as_text
from caperlib.data.cells.conversion import as_covariate, as_response
from caperlib.data.cells.scalars import name_key, number, spelling_key
from caperlib.data.columns import find_column, label, levels_of, listing, match_column, slips
from caperlib.data.messages import doubt, first_row, option, show
from caperlib.data.reading import derived, reading_of
from caperlib.errors import InputError


def select_rows(table: pd.DataFrame, where: Mapping[str, Any], site: str) -> pd.DataFrame:
    """Keep the rows that hold the value, or one of the values, given for each column."""
    for name, values in where.items():
        name = find_column(table.columns, name, "named in where")
        column, kept = table[name], np.zeros(len(table), dtype=bool)
        keys = {value: spelling_key(as_text(value)) for value in column.dropna().unique()}
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        for value in values:
            key = spelling_key(as_text(value))
            if column.dtype.kind in "iuf":
                key = {"true": "1", "yes": "1", "false": "0", "no": "0"}.get(key, key)
                key = as_text(own.with_point) if (own := number(key)) else key
            # The levels of a categorical column differ, even if they are spelled alike.
            exact = isinstance(column.dtype, pd.CategoricalDtype) and value in keys
            if not (same := [value] if exact else [x for x in keys if keys[x] == key]):
                raise InputError(
                    f"No row has {show(value)} in {name!r}, which holds "
                    f"{listing(map(as_text, levels_of(column)))}."
                )
            kept |= column.isin(same).to_numpy()
        uses = column[~kept].value_counts()
        near = [show(slip) for value in values for slip in slips(value, uses, kept.sum())]
        near += ["a blank"] if column.hasnans else []
        if near:
            doubt(f"Rows with {' or '.join(near)} in {name!r} were left out. Correct any mistake.")
        if found := match_column(table.columns, site):
            had, lost = set(table[found][kept]), table[found][~kept].dropna().unique()
            if had & set(lost) and (gone := [x for x in lost if x not in had]):
                doubt(
                    f"Choosing by {name!r} left {len(gone):,} site(s) with no row: "
                    f"{listing(gone, 5)}. If they were surveyed and nothing was found, they need "
                    "rows with a zero."
                )
        note = (
            f"Kept the {kept.sum():,} of {len(table):,} rows where {name!r} is {listing(values)}."
        )
        table = derived(table[kept].reset_index(drop=True), table, kept, note)
    return table


def order_seasons(
    table: pd.DataFrame, roles: Mapping[str, str], order: Sequence[Any]
) -> pd.DataFrame:
    """Put the seasons in the user's order. One with no rows gets a row with no response."""
    if not (season := roles.get("season")):
        raise InputError("season_order (--season-order) needs season (--season).")
    texts = table[season].map(as_text, na_action="ignore").astype(object)
    wanted = list(dict.fromkeys(as_text(own).strip() for own in order))
    if lacking := set(texts.dropna()) - set(wanted):
        raise InputError(
            f"season_order must list every season, and lacks {listing(sorted(lacking))}."
        )
    added = table.iloc[[0] * (len(wanted) - texts.nunique())][[roles["site"]]]
    longer = pd.concat([table, added], ignore_index=True)
    labels = [*texts, *(own for own in wanted if own not in set(texts))]
    longer[season] = pd.Categorical(labels, wanted, ordered=True)
    years = pd.to_numeric(pd.Series(wanted), errors="coerce")
    if table[season].dtype.kind in "iuf" and years.is_monotonic_increasing:
        longer[season] = pd.to_numeric(pd.Series(labels))  # So a formula can fit a trend.
    return derived(longer, table, np.arange(len(longer)) % len(table))


def join_keys(other: pd.DataFrame, site: str, season: str | None) -> list[str]:
    """Return the columns that identify a row of covariates: site, then season and visit."""
    keys = [find_column(other.columns, site, "the site, in the covariates")]
    for name in filter(None, [season, "visit"]):
        if other.dropna(subset=keys).duplicated(keys).any():
            keys += filter(None, [match_column(other.columns, name)])
    return keys


def join_covariates(
    table: pd.DataFrame, other: pd.DataFrame, keys: list[str], missing: str
) -> pd.DataFrame:
    """Add the columns of ``other`` by label, never by position."""
    own_keys = [find_column(table.columns, key, "to join the covariates by") for key in keys]
    other = other.dropna(subset=keys).drop_duplicates()
    theirs, ours = _labels(other, keys), _labels(table, own_keys)
    if theirs.has_duplicates:
        raise InputError(
            f"The covariates have rows that differ for {listing(theirs[theirs.duplicated()], 5)}. "
            "Keep one row for each."
        )
    at = theirs.get_indexer(ours)
    if len(absent := ours[(at < 0) & table[own_keys].notna().all(axis=1).to_numpy()].unique()):
        problem = f"The covariates have no row for {len(absent):,} site(s): {listing(absent)}."
        spare = theirs.difference(ours)
        problem += f" They do have {listing(spare, 5)}, unused." if len(spare) else ""
        if missing != "drop":
            raise InputError(
                f"{problem} Correct the labels or add the rows; or, with "
                f"{option('missing', 'drop')}, leave out the visits that lack a covariate."
            )
        doubt(problem)
    limits.require_table_within(len(table), table.shape[1] + other.shape[1])
    added = other.drop(columns=keys).reset_index(drop=True).reindex(at).set_axis(table.index)
    for name in list(added):
        if twin := match_column(table.columns, name):
            values = added.pop(name)
            if not _labels(values.to_frame(), [name]).equals(_labels(table, [twin])):
                added[f"{name} of site"] = values
                doubt(f"Both tables have {name!r}. That of the covariates is '{name} of site'.")
    notes = [f"Covariates: {note}" for note in reading_of(other).notes]
    notes.append(
        f"Joined {listing(added.columns, 8) or 'nothing'} by {listing(keys)}; "
        f"{len(other) - len(set(at) - {-1}):,} row(s) of the covariates were not needed."
    )
    merged = reading_of(other).merged | reading_of(table).merged
    joined = pd.concat([table, added], axis=1)
    return derived(joined, table, None, *notes, joined=list(added), merged=merged)


def _labels(table: pd.DataFrame, keys: list[str]) -> pd.Index:
    return pd.Index(map(", ".join, zip(*(map(label, table[key]) for key in keys), strict=True)))


def skip_idle(
    table: pd.DataFrame, response: str, effort: str, binary: bool, codes: Sequence[str] = ()
) -> pd.DataFrame:
    """Blank the response on visits with no effort, so that they count as not made."""
    response = find_column(table.columns, response, "the response")
    effort = find_column(table.columns, effort, "the effort")
    y = as_response(table, response, binary=binary, codes=codes)
    amount = as_covariate(table, effort)
    if name_key(effort) == name_key(response) or amount.dtype.kind not in "biuf":
        raise InputError(f"The effort {effort!r} must be a column of numbers, beside the response.")
    days, made = amount.to_numpy(float, na_value=np.nan), ~np.isnan(y)
    for wrong, problem in (
        (made & ~(days >= 0), "is blank or negative. Write 0 if nothing ran"),
        ((days == 0) & (y > 0), "is 0, yet something was detected. Correct one or the other"),
    ):
        if wrong.any():
            raise InputError(f"In {first_row(table, wrong)}, the effort {effort!r} {problem}.")
    idle = made & (days == 0)
    note = (
        f"Skipped {idle.sum():,} visits on which {effort!r} is 0. The amount of effort matters "
        "only if a formula uses it."
    )
    skipped = table.assign(**{response: np.where(idle, np.nan, y)})
    return derived(skipped, table, None, note, effort=effort)
