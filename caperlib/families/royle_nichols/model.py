"""The Royle-Nichols model: abundance from detections alone."""

from collections.abc import Mapping

import pandas as pd

from caperlib.core.visits import RepeatedVisits
from caperlib.design.parameters import Priors
from caperlib.families.royle_nichols.kernel import RoyleNicholsLikelihood
from caperlib.families.royle_nichols.simulator import simulate
from caperlib.fit import Fittable


class RoyleNichols(Fittable, RepeatedVisits):
    r"""A species is easier to detect where it is more numerous.

    .. math:: N_i \sim \text{Poisson}(\lambda_i), \qquad
        y_{ik} \sim \text{Bernoulli}\big(1 - (1 - p_{ik})^{N_i}\big)

    ``abundance`` is the formula for the log of :math:`\lambda`, and ``detection`` for the logit of
    :math:`p`, the chance of detecting one animal. The rest is as in :class:`Occupancy`.

    >>> table, truth = RoyleNichols.simulate(sites=3000, visits=6, abundance=2, seed=1)
    >>> fit = RoyleNichols(table, site="site", response="detected").fit_ml()
    >>> round(fit.predict("abundance")["estimate"][0])
    2
    """

    likelihood = RoyleNicholsLikelihood()
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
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
            season=season, missing=missing, priors=priors, centring=centring, effort=effort,
        )  # fmt: skip

    def start(self) -> dict[str, float]:
        return {"detection": -1.0}
