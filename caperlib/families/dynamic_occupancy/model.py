"""The multi-season occupancy model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logit

from caperlib.core.likelihood import Predictors
from caperlib.core.seasons import LinkedSeasons
from caperlib.design.parameters import Priors
from caperlib.families.dynamic_occupancy.kernel import DynamicOccupancyLikelihood
from caperlib.families.dynamic_occupancy.simulator import simulate
from caperlib.families.occupancy.kernel import occupancy as occupancy_kernel
from caperlib.fit import Fittable

_PARTS = ("occupancy", "colonization", "extinction", "detection")


class DynamicOccupancy(Fittable, LinkedSeasons):
    r"""Between seasons, empty sites are colonised and occupied ones lose the species.

    .. math:: z_{i1} \sim \text{Bernoulli}(\psi_i), \qquad z_{i,t+1} \sim
        \text{Bernoulli}\big((1 - z_{it}) \gamma_{it} + z_{it} (1 - \epsilon_{it})\big)

    ``occupancy`` is the formula for the first season. ``colonization`` and ``extinction`` describe
    the step from a season to the next, with the covariates of the season it starts from; for a rate
    per step write ``"~ 0 + C(year)"``. The rest is as in :class:`Occupancy`.

    >>> table, truth = DynamicOccupancy.simulate(sites=2000, extinction=0.3, seed=1)
    >>> fit = DynamicOccupancy(table, site="site", response="detected", season="season").fit_ml()
    >>> round(float(fit.predict("extinction")["estimate"].iloc[0]), 1)
    0.3
    """

    likelihood = DynamicOccupancyLikelihood()
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        season: str,
        occupancy: str = "~ 1",
        colonization: str = "~ 1",
        extinction: str = "~ 1",
        detection: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
    ) -> None:
        formulas = dict(zip(_PARTS, (occupancy, colonization, extinction, detection), strict=True))
        super().__init__(
            table, formulas, site=site, response=response, season=season, missing=missing,
            priors=priors, centring=centring, effort=effort,
        )  # fmt: skip

    def occupancy_by_season(self, eta: Predictors) -> np.ndarray:
        """Each site's chance of being occupied in each season, before seeing its data."""
        return DynamicOccupancyLikelihood().by_season(eta)

    def state_mean(self, eta: Predictors) -> np.ndarray:
        chance = self.occupancy_by_season({name: own.ravel() for name, own in eta.items()})
        return chance.reshape(len(eta["occupancy"]), -1)

    def history_probability(self, eta: Predictors, response: np.ndarray) -> np.ndarray:
        psi = logit(self.occupancy_by_season(eta).ravel())
        return np.exp(occupancy_kernel(response, self.first_visit, psi, eta["detection"])[0])
