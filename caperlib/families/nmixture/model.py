"""N-mixture models: abundance from repeated counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from caperlib.core.likelihood import Likelihood, Predictors
from caperlib.core.visits import RepeatedVisits
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.nmixture.expansion import Expansion
from caperlib.families.nmixture.kernel import NMixtureLikelihood
from caperlib.families.nmixture.simulator import simulate
from caperlib.fit import Fittable

_EXTRA_PARTS = {"poisson": (), "negbin": ("dispersion",), "zip": ("zero_inflation",)}


class NMixture(Fittable, RepeatedVisits):
    r"""Each visit counts a binomial share of the animals on a site.

    .. math:: N_i \sim \text{Poisson}(\lambda_i), \qquad y_{ik} \sim \text{Binomial}(N_i, p_{ik})

    The sum over :math:`N` is exact: there is no upper bound to choose.

    Args:
        table: One row per visit. A blank response is a skipped visit.
        site: The column that names the site.
        response: The column of counts.
        season: A column of seasons, for an open population: each site gets a new :math:`N` every
            season. Put the season in the abundance formula for a trend.
        mixture: ``"poisson"``; ``"negbin"``, which adds the part ``dispersion``, the log of the
            size :math:`r` in a variance of :math:`\lambda + \lambda^2 / r`; or ``"zip"``, which
            adds ``zero_inflation``, the logit of the share of sites that are always empty.
        abundance: Formula for the log of :math:`\lambda`.
        detection: Formula for the logit of :math:`p`.
        priors: Priors by part and term, in place of the defaults.
        centring: For random terms that the data pin down well, 1 (centred) samples faster than 0.
        missing: ``"drop"`` leaves out, and reports, visits with a blank covariate.
        effort: A column that is 0 on a visit not made.
        species: A column of species. Each gets its own coefficients, around the community's.

    >>> table, truth = NMixture.simulate(sites=2000, abundance=5, detection=0.5, seed=1)
    >>> fit = NMixture(table, site="site", response="count").fit_ml()
    >>> round(fit.predict("abundance")["estimate"][0])
    5
    """

    likelihood: Likelihood = NMixtureLikelihood()
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        season: str | None = None,
        mixture: str = "poisson",
        abundance: str = "~ 1",
        detection: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
        species: str | None = None,
    ) -> None:
        if mixture not in _EXTRA_PARTS:
            raise InputError(f"mixture must be poisson, negbin or zip, not {mixture!r}.")
        self.mixture = mixture
        formulas = {"abundance": abundance, "detection": detection} | self._extra_formulas()
        super().__init__(
            table, formulas, site=site, response=response, season=season, missing=missing,
            priors=priors, centring=centring, effort=effort,
            species=species,
        )  # fmt: skip

    @property
    def expansion(self) -> Expansion:
        """The counts, with the coefficients of the exact likelihood."""
        return Expansion(*self.prepared)

    def _extra_formulas(self) -> dict[str, str]:
        return dict.fromkeys(_EXTRA_PARTS[self.mixture], "~ 1")

    def on_response_scale(self, part: str, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        values = super().on_response_scale(part, eta, theta)
        if part == "abundance" and self.mixture == "zip":  # the mean over all sites, empty or not
            return values * expit(-theta[:, self.parameters.fixed["zero_inflation"].where])
        return values

    @property
    def state_parts(self) -> list[str]:
        return ["abundance", *_EXTRA_PARTS[self.mixture]]

    def state_mean(self, eta: Predictors) -> np.ndarray:
        return (1 - expit(eta.get("zero_inflation", -np.inf))) * np.exp(eta["abundance"])

    def start(self) -> dict[str, float]:
        return {"abundance": float(np.log(2 * self.observed.mean() + 0.1))}

    def arguments(self) -> dict[str, Any]:
        extra = self._extra_formulas()
        own = {name: value for name, value in super().arguments().items() if name not in extra}
        return own | {"mixture": self.mixture}

    def describe(self) -> str:
        return f"{super().describe()}; {self.mixture} mixture"
