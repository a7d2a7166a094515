"""Distance records: a row for each group seen, and a blank row for a site with none.

They are counted by site and class, which is what the likelihood takes.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from caperlib.data.cells.conversion import as_covariate, as_labels
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import find_column, label, listing, match_column
from caperlib.data.messages import first_row, option, show
from caperlib.data.reading import derived, reading_of
from caperlib.data.validate.unused_columns import pooled
from caperlib.errors import InputError
from caperlib.numerics import Floats

COUNT, CLASS = "groups seen", "distance class"
# A stratum with fewer groups than this takes the mean size of all groups.
FEWEST_SIZES = 5
_STRATUM = re.compile(r"(region|stratum|strata|block)( (label|id|name|no))?")
_VISIT = re.compile(r"(visit|survey|replicate|repeat|round|occasion|date|year)( (id|no|number))?")
_SIZE = re.compile(r"((group|cluster|flock|herd|pod) ?)?size|count|number|animals")


class Records:
    """The rows of a distance survey, checked and put in classes.

    A class includes its upper break, and the first also its lower one, as in R's ``cut``.

    Args:
        keys: The columns of the site and of any season.
        breaks: In the unit of the distances.
        needed: Columns that must have one value at a site.
        categories: Those of them that are labels, whatever they look like.

    Attributes:
        counts: A row per site and class, with every column that is constant within sites.
        kept: Which rows are groups within the breaks.
        notes: Warnings about the records.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        keys: Sequence[str],
        distance: str,
        size: str | None,
        breaks: Floats,
        needed: Sequence[str],
        categories: Sequence[str],
        missing: str,
    ) -> None:
        self.table, self.keys, self.breaks = table.copy(), list(keys), breaks
        self.distance = find_column(table.columns, distance, "the distances")
        self.size = find_column(table.columns, size, "the group sizes") if size else None
        roles = [*keys, self.distance, *filter(None, [self.size])]
        if len(set(roles)) < len(roles):
            raise InputError("The site, season, distance and size must be different columns.")
        if taken := {COUNT, CLASS} & {*keys, *needed}:
            raise InputError(f"The model makes a column called {listing(taken)}. Rename yours.")
        self.notes: list[str] = []
        self.distances = self._numbers(self.distance)
        self.sizes = self._numbers(self.size) if self.size else self.distances * 0 + 1
        self._check_rows(missing)
        self.kept = (self.distances >= breaks[0]) & (self.distances <= breaks[-1])
        self.classes = np.maximum(np.searchsorted(breaks, self.distances[self.kept]), 1) - 1
        labels = pd.DataFrame({key: as_labels(table, key).array for key in keys})
        for key in keys:
            self._refuse(labels[key].isna() & table.notna().any(axis=1).array, f"{key!r} is blank")
        grouped = labels.groupby(self.keys, observed=True, sort=False).ngroup()
        self.unit = grouped.fillna(-1).to_numpy(int)
        if not self.kept.any():
            raise InputError(
                f"No distance in {self.distance!r} lies between {breaks[0]:g} and {breaks[-1]:g}. "
                "Give the breaks in the unit of the distances."
            )
        self.counts = self._counted(needed, categories)
        self.notes += [*self._distance_doubts(), *self._size_doubts(), *self._site_doubts(needed)]

    def _numbers(self, name: str) -> Floats:
        values = as_covariate(self.table, name)
        if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind not in "iuf":
            raise InputError(
                f"Column {name!r} must hold numbers, but has {listing(values.dropna()[:1])}. For "
                "distances that were noted in classes, write the middle of each class."
            )
        return values.to_numpy(float, na_value=np.nan)

    def _refuse(self, wrong: np.ndarray, problem: str) -> None:
        if wrong.any():
            raise InputError(f"In {first_row(self.table, wrong)}, {problem}.")

    def _check_rows(self, missing: str) -> None:
        seen, sizes = ~np.isnan(self.distances), self.sizes
        self._refuse(
            self.distances < 0,
            f"{self.distance!r} is negative. If the sign is the side of the line, remove it; if "
            "the value means that nothing was seen, leave the cell blank",
        )
        self._refuse(
            (seen & (sizes < 1)) | (sizes < 0),
            f"{self.size!r} is under 1. For a site with no group, leave the distance blank",
        )
        for blank, problem, effect in (
            (~seen & (sizes > 0), "has a size but no distance", "left out, which lowers density"),
            (seen & np.isnan(sizes), "has no size", "counted, and left out of the mean size"),
        ):
            if blank.any() and missing == "drop":
                self.notes.append(f"{blank.sum()} group(s) that {problem} were {effect}.")
            else:
                advice = f"Fill it in; or, with {option('missing', 'drop')}, it is {effect}"
                self._refuse(blank, f"a group {problem}. {advice}")

    def _counted(self, needed: Sequence[str], categories: Sequence[str]) -> pd.DataFrame:
        table, rows = self.table, np.flatnonzero(self.unit >= 0)
        by_site = table.iloc[rows].groupby(self.unit[rows])
        self.varying = [name for name in table if by_site[name].nunique().max() > 1]
        for name in needed:
            if name in (self.distance, self.size):
                raise InputError(f"{name!r} belongs to a group. A formula takes a site's columns.")
            # Convert the column now, so that an error names the right row of the file.
            (as_labels if name in (*self.keys, *categories) else as_covariate)(table, name)
            if name in self.varying:
                raise InputError(
                    f"{self._differs(name)} A length or a covariate has one value at a site. If "
                    "these are different sites, give each its own label."
                )
        constant = table.columns.difference([*self.varying, self.distance, self.size], sort=False)
        sites, classes = by_site[list(constant)].first(), len(self.breaks) - 1
        cell = self.unit[self.kept] * classes + self.classes
        counts = sites.iloc[np.arange(len(sites)).repeat(classes)].reset_index(drop=True)
        counts[CLASS] = np.tile(np.arange(1, classes + 1), len(sites))
        counts[COUNT] = np.bincount(cell, minlength=len(counts))
        first = rows[np.unique(self.unit[rows], return_index=True)[1]]
        return derived(counts, table, first.repeat(classes), pooled=True)

    def _differs(self, name: str) -> str:
        values = self.table[name].groupby(self.unit)
        rows = self.table[(values.transform("nunique") > 1).to_numpy() & (self.unit >= 0)]
        own = rows[(rows[self.keys] == rows[self.keys].iloc[0]).all(axis=1)]
        place = ", ".join(f"{key} {show(label(own[key].iloc[0]))}" for key in self.keys)
        return f"{name!r} differs within {place}: {listing(own[name].dropna().unique(), 2)}."

    def _distance_doubts(self) -> list[str]:
        seen, breaks = self.distances[~np.isnan(self.distances)], self.breaks
        doubts, on_break = [], np.isin(seen, breaks[1:-1]).sum()
        if self.kept.sum() < 0.7 * len(seen) or seen.max() <= breaks[1]:
            doubts.append(
                f"The distances run from {seen.min():g} to {seen.max():g}, but the breaks from "
                f"{breaks[0]:g} to {breaks[-1]:g}. Check that both are in the same unit."
            )
        if on_break > max(5, 0.15 * len(seen)):
            doubts.append(
                f"{on_break:,} of {len(seen):,} distances lie exactly on a break, and went into "
                "the nearer class, which raises density. If distances were rounded, put the breaks "
                "between the round numbers."
            )
        return doubts

    def _size_doubts(self) -> list[str]:
        if not self.size:
            numbers = self.table.select_dtypes("number")
            return [
                f"Each row was counted as one animal. If {name!r} is the size of a group, give "
                f"{option('size', name)}."
                for name in numbers
                if _SIZE.fullmatch(name_key(name)) and (numbers[name] > 1).any()
            ]
        known = self.kept & ~np.isnan(self.sizes)
        if not known.any():
            raise InputError(f"No group within the breaks has a size in {self.size!r}.")
        distances, sizes = self.distances[known], np.log(self.sizes[known])
        if not (np.ptp(distances) and np.ptp(sizes)):
            return []
        correlation = np.corrcoef(distances, sizes)[0, 1]
        if correlation * np.sqrt(len(sizes) - 1) <= ndtri(0.99):
            return []
        return [
            f"Groups seen further away are larger (correlation {correlation:.2f}), so small ones "
            "are probably missed there. The mean size, and the number of animals, are then too "
            "high. Lower the last break."
        ]

    def _site_doubts(self, needed: Sequence[str]) -> list[str]:
        doubts, table, seen = [], self.table, ~np.isnan(self.distances)
        placed = self.unit >= 0
        for name in () if reading_of(table).pooled else table.columns.drop([*self.keys, *needed]):
            if name in self.varying and _STRATUM.fullmatch(name_key(name)):
                doubts.append(
                    f"{self._differs(name)} If each stratum numbers its own sites, give every site "
                    "its own label: two were counted as one, which raises density."
                )
            elif name in self.varying and _VISIT.fullmatch(name_key(name)):
                doubts.append(
                    f"{self._differs(name)} If the site was surveyed several times, name the "
                    f"surveys with {option('season', name)}, or give a line's total length over "
                    "all of them. Otherwise density is too high."
                )
            elif re.search("species|^spp?$|taxon", name_key(name)):
                doubts += filter(None, [pooled(name, table[name][placed], self.unit[placed])])
        groups = np.bincount(self.unit[seen], minlength=self.unit.max() + 1)
        stray = placed & ~seen & ~(self.sizes > 0) & (groups[self.unit] > 0)
        if stray.any():
            doubts.append(
                f"The distance is blank in {first_row(table, stray)}, at a site that has other "
                "groups. It was not counted. If a group was seen there, density is too low."
            )
        # Warn if Poisson counts with this mean would leave more than three sites empty.
        if groups.all() and len(groups) * np.exp(-groups.mean()) > 3:
            doubts.append(
                "Every site has a group. If sites with none were left out, density is too high: "
                "give each a row with a blank distance."
            )
        return doubts

    def mean_size(self, cells: pd.DataFrame, by: Sequence[str]) -> tuple[Floats, ...]:
        """In each cell's stratum: the mean size, and its independent errors.

        The strata are the values of those columns of ``by`` that the records and cells both have.
        """
        known = self.kept & ~np.isnan(self.sizes)
        sizes, groups = pd.Series(self.sizes[known]), self.table[known]
        by = [name for name in by if match_column(groups, name) and match_column(cells, name)]
        stratum, strata = _strata(groups, by).factorize()
        moments = sizes.groupby(stratum).agg(["size", "mean", "var"])
        enough = (moments["size"] >= FEWEST_SIZES).to_numpy()
        variance = np.nan_to_num(np.where(enough, moments["var"], sizes.var()))
        own = strata.get_indexer(_strata(cells, by))
        weights = np.where(
            (own >= 0) & enough[own],
            np.arange(len(strata))[:, None] == own,
            moments[["size"]].to_numpy() / len(sizes),
        )
        errors = np.sqrt(variance / moments["size"].to_numpy())[:, None] * weights
        return moments["mean"].to_numpy() @ weights, errors

    def from_counts(self, counts: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """Records for other counts: the middle of each class, and sizes drawn from those seen."""
        counts = counts[counts[COUNT].notna()]
        found = counts.groupby(self.keys, observed=True)[COUNT].transform("sum")
        empty = ((found == 0) & (counts[CLASS] == 1)).to_numpy()
        rows = np.arange(len(counts)).repeat(counts[COUNT].to_numpy(int) + empty)
        middle = ((self.breaks[1:] + self.breaks[:-1]) / 2)[counts[CLASS].to_numpy(int) - 1]
        table = counts.iloc[rows].drop(columns=[COUNT, CLASS]).reset_index(drop=True)
        table[self.distance] = np.where(empty, np.nan, middle)[rows]
        if self.size:
            sizes = rng.choice(self.sizes[self.kept & ~np.isnan(self.sizes)], len(rows))
            table[self.size] = np.where(empty[rows], np.nan, sizes)
        return table

    def as_read(self, unit: str) -> dict[str, str | list[str]]:
        """What was counted, what was left out, and the groups in each class."""
        kept, breaks, sizes = self.kept, self.breaks, self.sizes[self.kept]
        sites = self.unit.max() + 1
        what = "group" if self.size else "animal"
        facts: dict[str, Any] = {
            "response": f"{self.distance!r}, a row for each {what}: {kept.sum():,} counted; none "
            f"in {sites - len(set(self.unit[kept])):,} of {sites:,} surveys of a site"
        }
        if self.size:
            facts["sizes"] = (
                f"{self.size!r}, from {np.nanmin(sizes):g} to {np.nanmax(sizes):g}, mean "
                f"{np.nanmean(sizes):.2f}: {np.nansum(sizes):,.0f} animals"
            )
        beyond, within = (self.distances > breaks[-1]).sum(), (self.distances < breaks[0]).sum()
        facts["truncation"] = (
            f"left out {beyond:,} of {(~np.isnan(self.distances)).sum():,} {what}s beyond "
            f"{breaks[-1]:g} {unit}"
        )
        if breaks[0]:
            facts["truncation"] += f", and {within:,} nearer than {breaks[0]:g} {unit}"
        facts["classes"] = [
            f"{'over ' if at else ''}{breaks[at]:g} to {breaks[at + 1]:g} {unit}: {n:,} {what}s"
            for at, n in enumerate(np.bincount(self.classes, minlength=len(breaks) - 1))
        ]
        return facts


def _strata(table: pd.DataFrame, by: Sequence[str]) -> pd.Index:
    columns = [map(label, table[find_column(table.columns, name, "a stratum")]) for name in by]
    return pd.Index(list(map(repr, zip(*columns, strict=True))) or [""] * len(table))
