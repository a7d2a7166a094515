"""The removal model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from caperlib.data.columns import listing
from caperlib.data.order import bounds
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.multinomial.counts import CellCounts
from caperlib.families.removal.kernel import RemovalLikelihood
from caperlib.families.removal.simulator import simulate
from caperlib.fit import Fittable


class Removal(Fittable, CellCounts):
    r"""Each pass counts only the animals that no earlier one found.

    .. math:: y_{ij} \sim \text{Poisson}\Big(\lambda_i \, p_{ij} \prod_{k < j} (1 - p_{ik})\Big)

    The animals may be taken away, as in electrofishing, or only remembered, as in a point count
    divided into equal periods.

    Args:
        table: One row per site and pass. A site may stop early, but not skip a pass.
        cell: The column that numbers the passes from 1; by default ``visit``.
        abundance: Formula for the log of :math:`\lambda`, the mean number of animals on a site.
        detection: Formula for the logit of :math:`p`. The rest is as in :class:`NMixture`.

    >>> table, truth = Removal.simulate(sites=2000, abundance=5, detection=0.4, seed=1)
    >>> fit = Removal(table, site="site", response="count").fit_ml()
    >>> round(fit.predict("abundance")["estimate"][0])
    5
    """

    likelihood = RemovalLikelihood()
    cell_name = "pass"
    quantities = {"detection": "Probability of detection on a pass"}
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
        super().__init__(
            table, {"abundance": abundance, "detection": detection}, site=site, response=response,
            cell=cell, season=season, missing=missing, priors=priors, centring=centring,
            effort=effort,
        )  # fmt: skip

    def _label_doubts(self) -> list[str]:
        lengths = {round(end - start, 6) for start, end in bounds(self.cell_labels)}
        rows = self.parts["detection"].matrix
        by_pass = (rows != rows[self.first_visit[self.visit_unit]]).any()
        if len(lengths) <= 1 or by_pass or self.parts["detection"].offset.any():
            return []
        return [
            f"The periods {listing(self.cell_labels)} are of unequal length, but were fitted as "
            "equal passes. Add neighbouring periods up to equal ones, or let detection= "
            "(--detection) depend on a column of their lengths."
        ]

    def _check_cells(self) -> None:
        super()._check_cells()
        place = np.arange(len(self.visit_unit)) - self.first_visit[self.visit_unit]
        if (gap := self.survey.occasion != place).any():
            first = gap.argmax()
            raise InputError(
                f"{self._place(self.survey.visits.iloc[first])} has no usable count for pass "
                f"{place[first] + 1}, but has one for a later pass. If nothing was found, write 0. "
                "If the pass was not made, move the later ones up. If its count or a covariate was "
                "lost, blank the later counts too."
            )
