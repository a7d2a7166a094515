"""The model of two independent observers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import match_column
from caperlib.data.order import by_observers
from caperlib.design.formula import parse_formula
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.double_observer.kernel import THREE_CELLS, DoubleObserverLikelihood
from caperlib.families.double_observer.simulator import simulate
from caperlib.families.multinomial.counts import CellCounts
from caperlib.fit import Fittable

OBSERVER = "observer"


class DoubleObserver(Fittable, CellCounts):
    r"""Two observers count independently, then work out which animals both saw.

    .. math:: y_i \sim \text{Poisson}\big(\lambda_i [p_A (1 - p_B), (1 - p_A) p_B, p_A p_B]\big)

    Args:
        table: Three rows per site: the animals seen by A only, by B only, and by both.
        cell: The column that numbers those 1, 2 and 3; by default ``visit``.
        abundance: Formula for the log of :math:`\lambda`, the mean number of animals on a site.
        detection: Formula for the logit of :math:`p`. In it, ``observer`` is A or B, and ``skill``
            stands for a pair of columns ``skill.1`` and ``skill.2``; so ``observer.1`` and
            ``observer.2`` can name the people. The rest is as in :class:`NMixture`.

    >>> table, truth = DoubleObserver.simulate(sites=2000, abundance=5, observer_effect=-1, seed=1)
    >>> fit = DoubleObserver(table, site="site", response="count", detection="~ observer").fit_ml()
    >>> fit.predict("detection", {"observer": ["A", "B"]})["estimate"].round(1).tolist()
    [0.5, 0.3]
    """

    likelihood = DoubleObserverLikelihood()
    cell_name, cells, cells_reason = "cell", 3, THREE_CELLS
    quantities = {"detection": "Probability of detection by one observer"}
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        cell: str | None = None,
        season: str | None = None,
        abundance: str = "~ 1",
        detection: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
    ) -> None:
        self.by_observer = _by_observer(list(getattr(table, "columns", ())), abundance, detection)
        super().__init__(
            table, {"abundance": abundance, "detection": detection}, site=site, response=response,
            cell=cell, season=season, missing=missing, priors=priors, centring=centring,
            effort=effort, derived=self.by_observer,
        )  # fmt: skip
        if OBSERVER not in self.survey.units:
            self.parts["detection"].labels.append(OBSERVER)

    def _ranks(self, labels: list[Any]) -> list[Any]:
        return by_observers(labels)

    def _cell_meaning(self, at: int) -> str:
        return "seen by " + ["A only", "B only", "both"][at]

    def _label_doubts(self) -> list[str]:
        """Warn if the first two cells look like each observer's total.

        A total is never below the count seen by both. For separate cells, that rarely holds at
        every site.
        """
        y = np.zeros((len(self.units), 3), dtype=int)
        y[self.visit_unit, self.survey.occasion] = self.observed
        if not y.any() or (y[:, 2] > y[:, :2].min(axis=1)).any():
            return []
        sums = y.sum(axis=1)[:500]
        mixed = np.random.default_rng(0).multinomial(sums, y.sum(0) / y.sum(), (200, len(sums)))
        chance = (mixed[..., 2] <= mixed[..., :2].min(axis=-1)).mean(axis=0).prod()
        if chance >= 0.002 and not any("tot" in name.casefold() for name in self.cell_labels[:2]):
            return []
        return [
            "The third count never exceeds the other two, as if those were each observer's total. "
            "They were read as seen by that observer only: if they are totals, subtract the third."
        ]

    def _state_rows(self, part: str, units: pd.DataFrame) -> pd.DataFrame:
        """For detection, a row for A and then one for B."""
        if part != "detection":
            return units
        rows = units.loc[units.index.repeat(2)]
        if OBSERVER not in rows:
            rows = rows.assign(**{OBSERVER: np.tile(["A", "B"], len(units))})
        for name, pair in self.by_observer.items():
            if pair:
                both = pd.concat([units[column] for column in pair]).sort_index(kind="stable")
                rows = rows.assign(**{name: both.array})
        return rows

    def prediction_rows(self, part: str) -> pd.DataFrame:
        return super().prediction_rows(part).reset_index(drop=True)

    def describe(self) -> str:
        return f"{super().describe()}\nThe cells are read as: seen by A only, by B only, by both."


def _by_observer(columns: list[str], abundance: str, detection: str) -> dict[str, list[str]]:
    """The variables of the detection formula that differ by observer, and their columns."""
    if not columns:
        return {}
    offered: dict[str, list[str]] = {OBSERVER: []}
    for column in columns:
        if found := re.fullmatch(r"(.+?)([._ ]?1|[._ ][Aa])", str(column)):
            stem, end = found.groups()
            other = stem + end.translate(str.maketrans("1Aa", "2Bb"))
            if other in columns and not match_column(columns, stem):
                offered[match_column(offered, stem) or stem] = [column, other]
    own = match_column(columns, OBSERVER)
    names = [*columns, *(name for name in offered if not (own and name == OBSERVER))]
    used = parse_formula(detection, names, "detection").columns
    if own in used:
        raise InputError(
            f"In the detection formula 'observer' means A or B, but the table has a column '{own}' "
            "too. Rename it; or name the two people in columns observer.1 and observer.2."
        )
    for name in set(offered) & set(parse_formula(abundance, names, "abundance").columns) - {own}:
        raise InputError(f"Abundance cannot depend on '{name}', which belongs to the observers.")
    return {name: pair for name, pair in offered.items() if name in used}
