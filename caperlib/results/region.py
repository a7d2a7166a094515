"""The cells of a region, checked, and sorted into the strata whose totals are wanted."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from caperlib.core.seasons import LinkedSeasons
from caperlib.data.cells.conversion import as_covariate
from caperlib.data.columns import codes_of, find_column, label, levels_of, listing, match_column
from caperlib.design.prediction import read_new
from caperlib.errors import InputError

ALL = "all"


class Strata(NamedTuple):
    """The totals that are wanted.

    Attributes:
        labels: A row per total: the strata and then their sum, in each season and for each species.
        members: A sparse matrix of cells by totals, with 1 where the total includes the cell.
        by: The columns that name a stratum.
    """

    labels: pd.DataFrame
    members: Any
    by: list[str]


def stratify(cells: pd.DataFrame, by: str | Sequence[str] | None, within: Sequence[str]) -> Strata:
    """Group ``cells`` by the columns ``by``; a total never adds across the columns ``within``."""
    asked = [by] if isinstance(by, str) else list(by or ())
    advice = " A fit keeps only the columns of its formulas; for any other, give cells."
    asked = [find_column(cells.columns, name, "to total by", advice) for name in asked]
    by = [name for name in dict.fromkeys(asked) if name not in within]
    levels = {name: levels_of(cells[name]) for name in [*within, *by]}
    codes = np.zeros((len(cells), len(levels)), dtype=int)
    for at, (name, own) in enumerate(levels.items()):
        codes[:, at] = codes_of(cells[name], own)
        if blanks := (codes[:, at] < 0).sum():
            raise InputError(f"'{name}' is blank in {blanks:,} of the cells. Fill it in.")
    if by:
        # Each cell also counts in the sum of the strata, whose code sorts after all of theirs.
        summed = codes.copy()
        summed[:, len(within) :] = [len(levels[name]) for name in by]
        codes = np.vstack([codes, summed])
    totals, place = np.unique(codes, axis=0, return_inverse=True)
    labels = {}
    for at, (name, own) in enumerate(levels.items()):
        names = [*own, ALL if ALL not in map(label, own) else f"{ALL} together"]
        labels[name] = [names[code] for code in totals[:, at]]
    cell = np.arange(len(codes)) % len(cells)
    members = sparse.csr_array((np.ones(len(codes)), (cell, place.ravel())))
    return Strata(pd.DataFrame(labels, index=range(len(totals))), members, by)


def layers(model: Any) -> list[str]:
    """The columns of seasons and species."""
    return model.survey.keys[1:] if hasattr(model, "survey") else []


def read_cells(model: Any, cells: Any) -> pd.DataFrame:
    """A user's cells, with a row for each season and species."""
    for name in model.state_parts:
        cells = read_new(model.parts[name], cells)
    if not len(cells):
        raise InputError("There are no cells to add up.")
    cells = cells.reset_index(drop=True)
    for key in layers(model):
        shared = _shared(model, key)
        if column := match_column(cells.columns, key):
            cells = cells.rename(columns={column: key})
            cells = _in_sequence(model, cells) if isinstance(model, LinkedSeasons) else cells
        elif given := [name for name in shared if match_column(cells.columns, name)]:
            raise InputError(
                f"The cells have {listing(given)}, which goes with '{key}' in the survey. Add the "
                f"column '{key}' too, or leave both out to get a total for each."
            )
        else:
            cells = cells.merge(shared[[key]], how="cross")
        at = codes_of(cells[key], shared[key])
        if (at >= 0).all():  # For a new season, the user must give these covariates.
            names = [name for name in shared if name == key or not match_column(list(cells), name)]
            cells = cells.assign(**{name: shared[name].iloc[at].array for name in names})
    return cells


def _shared(model: Any, key: str) -> pd.DataFrame:
    """Each season or species, with the covariates that depend only on it, such as a time index."""
    units = model.survey.units
    groups = units.groupby(key, observed=True, sort=False)
    others = [name for name in units if name not in model.survey.keys]
    names = [n for n in others if groups[n].nunique().max() == 1 and units[n].nunique() > 1]
    return groups[names].first().reset_index() if names else units[[key]].drop_duplicates()


def _in_sequence(model: Any, cells: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows by cell and then by season, as a dynamic model needs them."""
    survey = model.survey
    site = find_column(cells.columns, survey.site, "to follow each cell through the seasons")
    seasons, sites = codes_of(cells[survey.season], survey.seasons), pd.factorize(cells[site])[0]
    place = np.where((seasons < 0) | (sites < 0), -1, sites * len(survey.seasons) + seasons)
    if not np.array_equal(np.sort(place), np.arange((sites.max() + 1) * len(survey.seasons))):
        raise InputError(
            f"Each season follows from the one before, so every '{site}' needs one row for each of "
            f"{listing(survey.seasons, 5)}. If no covariate changes, leave '{survey.season}' out."
        )
    return cells.iloc[np.argsort(place)].reset_index(drop=True)


def read_area(cells: pd.DataFrame, area: Any) -> np.ndarray:
    """Each cell's area, from a column or a number."""
    if isinstance(area, str):
        column = as_covariate(cells, find_column(cells.columns, area, "the area"))
        numeric = column.dtype.kind in "iuf"
        values = column.to_numpy(float, na_value=np.nan) if numeric else np.full(len(cells), np.nan)
    elif isinstance(area, Real) and not isinstance(area, bool):
        values = np.full(len(cells), float(area))
    else:
        raise InputError("area must be the name of a column, or one number for every cell.")
    if bad := (~(np.isfinite(values) & (values >= 0))).sum():
        raise InputError(f"The area is blank, negative or not a number in {bad:,} of the cells.")
    return values
