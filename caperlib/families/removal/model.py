"""The removal model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.data.columns import listing
from caperlib.data.order import bounds
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.multinomial.counts import CellCounts
from caperlib.families.removal.kernel import RemovalLikelihood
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

    @staticmethod
    def simulate(
        sites: int = 100,
        passes: int = 4,
        *,
        abundance: ArrayLike = 5.0,
        detection: ArrayLike = 0.4,
        habitat_effect: float = 0.0,
        wind_effect: float = 0.0,
        stopped: float = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Simulate a survey; ``truth["state"]`` holds each site's abundance before the first pass.

        ``abundance`` and ``detection`` (one number, or one per site) hold where ``habitat`` and
        ``wind`` are zero. Their effects are slopes on the link scale. ``stopped`` is the chance
        that work at a site ends before each pass from the third on.
        """
        survey = SimulatedSurvey(sites, passes, 1, seed)
        state = survey.rng.poisson(survey.abundance(abundance, habitat_effect))
        p, y = survey.detection(detection, wind_effect), np.zeros(survey.shape, dtype=int)
        for j in range(passes):
            y[..., j] = survey.rng.binomial(state - y.sum(axis=-1), p[..., j])
        stops = survey.rng.random((sites, passes)) < survey.per_site("stopped", stopped)
        ended = (stops & (np.arange(passes) > 1)).cumsum(axis=1).ravel() > 0
        truth = {"state": state, "abundance": abundance, "detection": detection}
        effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
        table, truth = survey.result("count", y, 0.0, truth | effects)
        table["count"], table["wind"] = table["count"].mask(ended), table["wind"].mask(ended)
        return Simulation(table, truth)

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
