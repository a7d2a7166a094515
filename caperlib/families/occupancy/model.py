"""The single-season occupancy model."""

from collections.abc import Mapping

import pandas as pd

from caperlib.core.visits import RepeatedVisits
from caperlib.design.parameters import Priors
from caperlib.families.occupancy.kernel import OccupancyLikelihood
from caperlib.families.occupancy.simulator import simulate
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
    simulate = staticmethod(simulate)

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
