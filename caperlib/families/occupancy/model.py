"""The single-season occupancy model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.core.simulation import SimulatedSurvey
from caperlib.core.visits import RepeatedVisits
from caperlib.design.parameters import Priors
from caperlib.families.occupancy.kernel import OccupancyLikelihood
from caperlib.fit import Fittable


class Occupancy(Fittable, RepeatedVisits):
    r"""A site is occupied or not, and each visit to an occupied one may detect the species.

    .. math:: z_i \sim \text{Bernoulli}(\psi_i), \qquad y_{ik} \sim \text{Bernoulli}(z_i p_{ik})

    Args:
        table: One row per visit. A blank response is a skipped visit.
        site: The column that names the site.
        response: The column of detections, 0 or 1.
        season: A column of seasons. Each season of a site is then occupied independently.
        occupancy: Formula for the logit of :math:`\psi`.
        detection: Formula for the logit of :math:`p`.
        priors: Priors by part and term, in place of the defaults.
        centring: For random terms that the data pin down well, 1 (centred) samples faster than 0.
        missing: ``"drop"`` leaves out, and reports, visits with a blank covariate.
        effort: A column that is 0 on a visit not made.
        species: A column of species. Each gets its own coefficients, around the community's.

    >>> table, truth = Occupancy.simulate(sites=2000, occupancy=0.6, detection=0.4, seed=1)
    >>> fit = Occupancy(table, site="site", response="detected").fit_ml()
    >>> round(float(fit.predict("occupancy")["estimate"][0]), 1)
    0.6
    """

    likelihood = OccupancyLikelihood()

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        season: str | None = None,
        occupancy: str = "~ 1",
        detection: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
        species: str | None = None,
    ) -> None:
        super().__init__(
            table, {"occupancy": occupancy, "detection": detection}, site=site, response=response,
            season=season, missing=missing, priors=priors, centring=centring, effort=effort,
            species=species,
        )  # fmt: skip

    @staticmethod
    def simulate(
        sites: int = 100,
        visits: int = 3,
        *,
        occupancy: ArrayLike = 0.6,
        detection: ArrayLike = 0.4,
        habitat_effect: float = 0.0,
        wind_effect: float = 0.0,
        skipped: float = 0.0,
        seed: int | np.random.Generator | None = None,
    ) -> Simulation:
        """Simulate a survey; ``truth["state"]`` says which sites are occupied.

        ``occupancy`` and ``detection`` (one number, or one per site) hold where ``habitat`` and
        ``wind`` are zero. Their effects are slopes on the logit scale.
        """
        survey = SimulatedSurvey(sites, visits, 1, seed)
        state = survey.rng.binomial(1, survey.occupancy(occupancy, habitat_effect))
        y = survey.rng.binomial(state[..., None], survey.detection(detection, wind_effect))
        truth = {"state": state, "occupancy": occupancy, "detection": detection}
        effects = {"habitat_effect": habitat_effect, "wind_effect": wind_effect}
        return survey.result("detected", y, skipped, truth | effects)
