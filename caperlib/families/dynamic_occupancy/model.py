"""The multi-season occupancy model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from caperlib.core.likelihood import Predictors
from caperlib.core.model import Simulation
from caperlib.core.seasons import LinkedSeasons
from caperlib.core.simulation import SimulatedSurvey
from caperlib.design.parameters import Priors
from caperlib.families.dynamic_occupancy.kernel import DynamicOccupancyLikelihood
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

    @staticmethod
    def simulate(
        sites: int = 100,
        visits: int = 3,
        seasons: int = 5,
        *,
        occupancy: ArrayLike = 0.5,
        colonization: ArrayLike = 0.2,
        extinction: ArrayLike = 0.2,
        detection: ArrayLike = 0.5,
        habitat_effect: float = 0.0,
        wind_effect: float = 0.0,
        skipped: float = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Simulate a survey, as :meth:`Occupancy.simulate` does; the state is sites by seasons."""
        survey = SimulatedSurvey(sites, visits, seasons, seed)
        steps = {"colonization": colonization, "extinction": extinction}
        eta = {"occupancy": logit(survey.occupancy(occupancy, habitat_effect)[:, 0])}
        for name, chance in steps.items():
            eta[name] = logit(survey.per_site(name, chance)).repeat(seasons - 1)
        state = DynamicOccupancyLikelihood().draw_state(eta, survey.rng).reshape(sites, seasons)
        y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
        truth = {"state": state, "occupancy": occupancy, **steps, "detection": detection}
        effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
        return survey.result("detected", y, skipped, truth | effects)

    def occupancy_by_season(self, eta: Predictors) -> np.ndarray:
        """Each site's chance of being occupied in each season, before seeing its data."""
        return DynamicOccupancyLikelihood().by_season(eta)

    def state_mean(self, eta: Predictors) -> np.ndarray:
        chance = self.occupancy_by_season({name: own.ravel() for name, own in eta.items()})
        return chance.reshape(len(eta["occupancy"]), -1)

    def history_probability(self, eta: Predictors, response: np.ndarray) -> np.ndarray:
        psi = logit(self.occupancy_by_season(eta).ravel())
        return np.exp(occupancy_kernel(response, self.first_visit, psi, eta["detection"])[0])
