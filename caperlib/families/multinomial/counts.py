"""The base of the models in which every animal is recorded in one cell at most."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from caperlib.checks.goodness_of_fit import chi_square, freeman_tukey
from caperlib.core.identifiability import FAR, NO_DETECTIONS, PROFILE_CUT, near_separation
from caperlib.core.likelihood import Predictors
from caperlib.core.visits import RepeatedVisits
from caperlib.data.columns import find_column, label, listing, match_column
from caperlib.data.messages import row_name
from caperlib.errors import InputError
from caperlib.families.multinomial.kernel import MultinomialLikelihood

CELL = "visit"


class CellCounts(RepeatedVisits):
    """A table with a row per site and cell. Its column ``visit`` numbers the cells from 1.

    Attributes:
        cell_name: What the family calls a cell.
        detection_part: The part that falls as animals become harder to find.
        cells: How many cells every site has, if that is fixed; ``cells_reason`` says why.
    """

    likelihood: MultinomialLikelihood
    cell_name: ClassVar[str]
    detection_part: ClassVar[str] = "detection"
    cells: int | None = None
    cells_reason: str = ""

    def __init__(
        self, table: pd.DataFrame, formulas: Mapping[str, str], *, cell: str | None, **options: Any
    ) -> None:
        if isinstance(table, pd.DataFrame):
            table = self._numbered(table, cell, options)
        super().__init__(table, formulas, **options)
        self._check_cells()

    def _numbered(self, table: pd.DataFrame, cell: str | None, roles: Any) -> pd.DataFrame:
        """The table with its cells' numbers in ``visit``, by which a survey sorts its rows."""
        present = match_column(table.columns, CELL)
        if cell is None and present is None:
            raise InputError(
                f"Name the column that numbers each {self.cell_name}, with cell= (--cell). If each "
                "has a column of its own, stack them with wide_to_long or read_survey."
            )
        column = find_column(table.columns, cell or CELL, f"the {self.cell_name}")
        named = [roles[role] for role in ("site", "response", "season") if roles[role]]
        if {column, present} & ({match_column(table.columns, name) for name in named} - {None}):
            raise InputError(
                f"Neither '{column}' nor '{CELL}' can be the site, season or response here: they "
                f"number each {self.cell_name}."
            )
        numbers = pd.to_numeric(table[column].astype(object), errors="coerce").astype(float)
        used = table.notna().any(axis=1)
        if (bad := (used & ~((numbers >= 1) & (numbers % 1 == 0))).to_numpy()).any():
            row = int(bad.argmax())
            raise InputError(
                f"'{column}' must number each {self.cell_name} from 1, but in "
                f"{row_name(table, row)} it is {listing([table[column].iloc[row]])}."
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
        if column == present == CELL and table[CELL].dtype.kind in "iu":
            return table
        numbered = table.rename(columns={present: CELL}) if present else table
        return numbered.assign(**{CELL: numbers.astype(int) if used.all() else numbers})

    def _check_cells(self) -> None:
        """Refuse a cell that comes twice, or, where a site must have them all, not at all."""
        survey = self.survey
        if (twice := survey.visits.duplicated([*survey.keys, CELL])).any():
            row = survey.visits[twice].iloc[0]
            raise InputError(
                f"{self._place(row)} has two counts for {self.cell_name} {label(row[CELL])}. Add "
                "them up; or, if they are from separate surveys, number those in a season column."
            )
        if not self.cells:
            return
        by_unit = survey.table.groupby(survey.keys, observed=True)[CELL]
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
        return self.survey.visits[[*self.survey.keys, CELL]]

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
            message = NO_DETECTIONS
        elif self._fits_as_well_unbounded(self.parameters.predictors(theta.mean(axis=0))):
            message = (
                "The data do not bound abundance: ever more animals, ever less often detected, fit "
                "about as well. Any figure for abundance is arbitrary or comes from the priors."
            )
        else:
            return [*self.survey.notes, *near_separation(self, theta.mean(axis=0))]
        return [*self.survey.notes, message]

    def _fits_as_well_unbounded(self, eta: Predictors) -> bool:
        state, part = next(iter(self.parts)), self.detection_part
        far = {**eta, part: eta[part] - FAR}
        with np.errstate(all="ignore"):
            far[state] = far[state] + np.log(
                self.observed.sum() / self.expected_response(far).sum()
            )
            return bool(self.kernel(far)[0].sum() > self.kernel(eta)[0].sum() - PROFILE_CUT)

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


def cell_totals(model: CellCounts, eta: Predictors, response: np.ndarray) -> float:
    """The chi-square of each cell's total over sites, which tests the model of detection."""
    return _of_totals(model.survey.occasion, response, model.expected_response(eta))


def site_totals(model: CellCounts, eta: Predictors, response: np.ndarray) -> float:
    """The chi-square of each site's total over cells, which tests the Poisson."""
    return _of_totals(model.visit_unit, response, model.expected_response(eta))


def _of_totals(group: np.ndarray, response: np.ndarray, expected: np.ndarray) -> float:
    response, expected = np.bincount(group, response), np.bincount(group, expected)
    return float(((response - expected) ** 2 / np.maximum(expected, 1e-300)).sum())
