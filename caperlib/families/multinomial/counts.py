"""The base of the models in which every animal is recorded in one cell at most."""

import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from caperlib.checks.goodness_of_fit import cell_totals, chi_square, freeman_tukey, site_totals
from caperlib.core.as_read import AsRead
from caperlib.core.identifiability import (
    FAR,
    NO_DETECTIONS,
    NO_LIMIT,
    detections_as_counts,
    fits_as_well,
    near_separation,
)
from caperlib.core.visits import RepeatedVisits
from caperlib.data import order
from caperlib.data.cells.scalars import name_key
from caperlib.data.columns import (
    codes_of,
    find_column,
    label,
    levels_of,
    listing,
    match_column,
    require_table,
)
from caperlib.data.messages import row_name
from caperlib.errors import InputError
from caperlib.families.multinomial.kernel import MultinomialLikelihood

CELL = "visit"
_VISITS = re.compile(r"(n|no|num|number)? ?(of )?(visits|surveys|replicates|repeats)|nvisit")


class CellCounts(RepeatedVisits):
    """A table with a row per site and cell. Its column ``cell`` numbers the cells from 1.

    Attributes:
        cell_name: What the family calls a cell.
        cell_labels: What the table calls each, in order, unless it only numbers them.
        detection_part: The part that falls as animals become harder to find.
        cells: How many cells every site has, if that is fixed; ``cells_reason`` says why.
    """

    likelihood: MultinomialLikelihood
    cell_name: ClassVar[str]
    detection_part: ClassVar[str] = "detection"
    cells: int | None = None
    cells_reason: str = ""
    cell_advice: ClassVar[str] = ""

    def __init__(
        self, table: pd.DataFrame, formulas: Mapping[str, str], *, cell: str | None, **options: Any
    ) -> None:
        given = require_table(table, "survey")
        table, notes = self._numbered(given, cell, options)
        super().__init__(table, formulas, visit=self.cell, **options)
        # The cells' numbers have replaced any other column of that name.
        own = match_column(given.columns, self.cell)
        used = any(self.cell in part.formula.columns for part in self.parts.values())
        other = own and cell and own != match_column(given.columns, cell)
        if used and other and (given[own].astype(object) != table[self.cell]).any():
            raise InputError(
                f"In a formula '{self.cell}' means the number of the {self.cell_name}, but the "
                f"table has another column '{own}'. Rename that column."
            )
        survey = self.survey
        survey.unused[:] = [name for name in survey.unused if not match_column([name], cell or "")]
        if order.HEADING in table:  # A saved fit needs the cells' order and labels.
            survey.table[order.HEADING] = table[order.HEADING].array
        self._check_cells()
        survey.notes.extend([*notes, *self._label_doubts()])
        effort = self._column_of_visits(table)
        for name, column in table.select_dtypes("number").items():
            if (name == effort or _VISITS.fullmatch(name_key(name))) and column.max() > 1:
                survey.notes.append(
                    f"If the counts are sums over several visits, as {name!r} suggests, there are "
                    f"up to {column.max():g} times too many animals, in latent() even with an "
                    "offset. Give each visit its own rows, and name them with season= (--season)."
                )

    def _column_of_visits(self, table: pd.DataFrame) -> str | None:
        """A column that may hold the number of visits, though its name does not say so."""
        return None

    def _ranks(self, labels: list[Any]) -> list[Any]:
        """Sort keys for the labels of the cells; empty if their order is not known."""
        return order.bounds(labels)

    def _label_doubts(self) -> list[str]:
        """Warnings where ``cell_labels``, or the counts, do not fit the model's arguments."""
        return []

    def _numbered(
        self, table: pd.DataFrame, cell: str | None, roles: Any
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table with a column that numbers its cells, and any warnings about their order."""
        named = [roles[role] for role in ("site", "response", "season") if roles[role]]
        taken = {match_column(table.columns, name) for name in named} - {None}
        present = match_column(table.columns, CELL)
        self.cell, present = ("cell number", None) if present in taken else (CELL, present)
        column = find_column(table.columns, cell, f"the {self.cell_name}") if cell else present
        if column in taken:
            raise InputError(f"'{column}' numbers each {self.cell_name}, so it has no other role.")
        labelled = order.HEADING if column == present and order.HEADING in table else column
        if labelled is None:
            raise InputError(
                f"Name the column that numbers each {self.cell_name}, with cell= (--cell). If each "
                "has a column of its own, stack them with wide_to_long or read_survey."
                + self.cell_advice
            )
        labels, notes = order.order_cells(table[labelled], self._ranks)
        if labelled == order.HEADING and not labels:  # A run of columns keeps the file's order.
            labels = levels_of(table[labelled])
        numbers = pd.to_numeric(table[labelled].astype(object), errors="coerce").astype(float)
        counting = [str(at + 1) for at in range(len(labels))]
        self.cell_labels = [] if [*map(label, labels)] == counting else [*map(label, labels)]
        if self.cell_labels:
            codes = codes_of(table[labelled], labels)
            numbers = pd.Series(np.where(codes < 0, np.nan, codes + 1), table.index)
        used = table.notna().any(axis=1)
        if (bad := (used & ~((numbers >= 1) & (numbers % 1 == 0))).to_numpy()).any():
            row = int(bad.argmax())
            raise InputError(
                f"'{labelled}' must number each {self.cell_name} from 1, but in "
                f"{row_name(table, row)} it is {listing([table[labelled].iloc[row]])}. "
                "Labels need bounds, such as 0-25, or the order of an ordered categorical."
            )
        found = np.unique(numbers[used])
        if self.cells and len(found) != self.cells:
            raise InputError(
                f"The table has {len(found)} counts for a site, but {self.cells_reason}."
            )
        if len(found) and found[-1] != len(found):
            raise InputError(
                f"Number each {self.cell_name} 1, 2, 3 and so on with no gap, not {listing(found)}."
            )
        table = table.rename(columns={present: CELL}) if present else table.copy()
        table[self.cell] = numbers.astype(int) if used.all() else numbers
        if self.cell_labels or self.cell != CELL:
            names = self.cell_labels or [*map(label, found)]
            codes = numbers.fillna(0).astype(int) - 1
            table[order.HEADING] = pd.Categorical.from_codes(codes, names, ordered=True)
        return table, notes

    def _check_cells(self) -> None:
        """Refuse a cell that comes twice, or, where a site must have them all, not at all."""
        survey = self.survey
        if (twice := survey.visits.duplicated([*survey.keys, self.cell])).any():
            row = survey.visits[twice].iloc[0]
            raise InputError(
                f"{self._place(row)} has two counts for {self.cell_name} {label(row[self.cell])}. "
                "Add them up; or, if they are from separate surveys, number those as seasons."
            )
        if not self.cells:
            return
        by_unit = survey.table.groupby(survey.keys, observed=True)[self.cell]
        short = (by_unit.transform("nunique") < self.cells) & survey.table[survey.response].notna()
        if short.any():
            raise InputError(
                f"{self._place(survey.table[short].iloc[0])} lacks a row for some "
                f"{self.cell_name}. Add it: with 0 if nothing was found, or blank if it is unknown."
            )
        if blanks := self.cells * len(self.units) - len(survey.visits):
            survey.notes.append(
                f"At sites that were surveyed, {blanks:,} of the counts are blank or dropped, and "
                "were taken as unknown. If a blank means that nothing was found, write 0."
            )

    def _place(self, row: pd.Series) -> str:
        return "The survey of " + ", ".join(f"{k} '{label(row[k])}'" for k in self.survey.keys)

    def _constants(self, units: pd.DataFrame) -> dict[str, np.ndarray]:
        return {"cell": self.survey.occasion.astype(float)} if self.cells else {}

    def start(self) -> dict[str, float]:
        return {"abundance": float(np.log(1.3 * self.observed.sum() / len(self.units) + 0.1))}

    def response_labels(self) -> pd.DataFrame:
        return self.survey.visits[[*self.survey.keys, self.cell]]

    def fingerprint(self) -> str:
        return self._fingerprint(self.observed)

    def statistics(self) -> dict[str, Any]:
        return {
            "chi-square": chi_square,
            "freeman-tukey": freeman_tukey,
            "cell-totals": cell_totals,
            "site-totals": site_totals,
        }

    def concerns(self, theta: np.ndarray) -> list[str]:
        if not self.observed.any():
            return [*self.survey.notes, NO_DETECTIONS]
        notes = list(self.survey.notes)
        if getattr(self, "records", None) is None:  # counts made from records are certain
            notes += detections_as_counts(self)
        if self._fits_as_well_unbounded(theta):
            return [*notes, NO_LIMIT]
        return [*notes, *near_separation(self, theta.mean(axis=0))]

    def _fits_as_well_unbounded(self, theta: np.ndarray) -> bool:
        eta = self.parameters.predictors(theta.mean(axis=0))
        state, part = next(iter(self.parts)), self.detection_part
        # If detection is nearly certain, lowering it by FAR changes nothing, so lower it further.
        far = {**eta, part: eta[part] - FAR - max(eta[part].max() - self._typical(part), 0)}
        with np.errstate(all="ignore"):
            shortfall = self.observed.sum() / self.expected_response(far).sum()
            far[state] = far[state] + np.log(shortfall)
            return fits_as_well(self, theta, far, part)

    def _cell_meaning(self, at: int) -> str:
        return f"{self.cell_name} {at + 1}"

    @property
    def as_read(self) -> AsRead:
        survey, facts = self.survey, super().as_read
        totals = np.bincount(survey.occasion, self.observed, self.cells or 0)
        names = self.cell_labels or [*survey.reading.stacked]
        if len(names) != len(totals):
            names = [f"cell {k + 1}" for k in range(len(totals))]
        facts["response"] = f"{survey.response!r}, counts: {self.observed.sum():,} animals"
        others = facts["columns"] if len(survey.reading.stacked) > len(totals) else []
        facts["columns"] = [
            f"{name} is {self._cell_meaning(at)} ({total:,.0f} animals)"
            for at, (name, total) in enumerate(zip(names, totals, strict=True))
        ] + others
        return facts

    def describe(self) -> str:
        survey = self.survey
        seasons = f" in {len(survey.seasons)} seasons" if survey.season else ""
        totals = np.bincount(survey.occasion, self.observed, self.cells or 0)
        return (
            f"{type(self).__name__} model of '{survey.response}': {self.observed.sum():,} animals "
            f"in {len(survey.visits):,} counts at {len(self.sites):,} sites{seasons}; by "
            f"{self.cell_name}, {' + '.join(f'{total:,.0f}' for total in totals)}; "
            f"{len(survey.table) - len(survey.visits):,} counts skipped"
        )
