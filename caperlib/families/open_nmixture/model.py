"""Open N-mixture models: abundance that carries over from season to season."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caperlib.core.likelihood import Predictors
from caperlib.core.seasons import LinkedSeasons
from caperlib.data.columns import listing
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.open_nmixture.likelihood import OpenNMixtureLikelihood
from caperlib.families.open_nmixture.simulator import simulate
from caperlib.fit import Fittable

_RATES = {"constant": ("recruitment", "survival"), "trend": ("growth",)}
_BINDS = 1e-4  # a fit warns if more probability than this lies beyond the bound
_CHECKED_DRAWS = 20
# A site is an outlier if its log-likelihood is this far below -5 per visit.
_STRANGE = 30.0


class OpenNMixture(Fittable, LinkedSeasons):
    r"""Repeated counts of a population that changes between seasons (Dail and Madsen 2011).

    .. math:: N_{i1} \sim \text{Poisson}(\lambda_i), \qquad
        y_{itk} \sim \text{Binomial}(N_{it}, p_{itk})

    The formulas of a step take the covariates of the season that it starts from. The other
    arguments are as in :class:`NMixture`.

    Args:
        dynamics: ``"constant"``: next season's abundance is the sum of Binomial(:math:`N_{it}`,
            :math:`\omega`) survivors and Poisson(:math:`\gamma`) recruits. ``"trend"``: it is
            Poisson with mean :math:`r N_{it}`, so an empty site stays empty.
        abundance: Formula for the log of :math:`\lambda`, in the first season.
        recruitment: For constant dynamics, formula for the log of :math:`\gamma`.
        survival: For constant dynamics, formula for the logit of :math:`\omega`.
        growth: For a trend, formula for the log of :math:`r`.
        bound: The most animals on a site; by default chosen for you. See :meth:`truncation`.

    >>> table, truth = OpenNMixture.simulate(sites=300, growth=0.9, seed=1)
    >>> columns = {"site": "site", "response": "count", "season": "season"}
    >>> fit = OpenNMixture(table, **columns, dynamics="trend").fit_ml()
    >>> round(float(fit.predict("growth")["estimate"].iloc[0]), 1)
    0.9
    """

    likelihood: OpenNMixtureLikelihood = OpenNMixtureLikelihood()
    quantities = {
        "abundance": "Mean abundance at first (animals per site)",
        "recruitment": "Recruits per site and step",
        "survival": "Probability of surviving and staying",
        "growth": "Growth per step (1 is stable)",
    }
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        season: str,
        dynamics: str = "constant",
        abundance: str = "~ 1",
        recruitment: str | None = None,
        survival: str | None = None,
        growth: str | None = None,
        detection: str = "~ 1",
        bound: int | None = None,
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
    ) -> None:
        if dynamics not in _RATES:
            raise InputError(f"dynamics must be constant or trend, not {dynamics!r}.")
        given = {"recruitment": recruitment, "survival": survival, "growth": growth}
        rates = {name: given.pop(name) or "~ 1" for name in _RATES[dynamics]}
        if unused := [name for name, formula in given.items() if formula is not None]:
            raise InputError(
                f"With {dynamics} dynamics there is no {' or '.join(unused)}, only "
                f"{' and '.join(rates)}. Remove that formula, or change the dynamics."
            )
        self.dynamics, self.likelihood = dynamics, OpenNMixtureLikelihood(bound)
        super().__init__(
            table, {"abundance": abundance, **rates, "detection": detection}, site=site,
            response=response, season=season, missing=missing, priors=priors, centring=centring,
            effort=effort,
        )  # fmt: skip

    def truncation(self, theta: np.ndarray) -> pd.DataFrame:
        """Each site's ``bound`` on N, and the chance given its counts that N ever lies beyond it.

        That ``mass_beyond`` is the share of the site's likelihood that is gained by summing twice
        as far. For draws, such as ``fit.theta``, it is the mean over 20, beside the largest bound.
        """
        theta = np.atleast_2d(theta)
        each = [
            self.likelihood.truncation(self.prepared, self.parameters.predictors(row))
            for row in theta[:: -(-len(theta) // _CHECKED_DRAWS)]
        ]
        bounds, masses = zip(*each, strict=True)
        columns = {"bound": np.max(bounds, axis=0), "mass_beyond": np.mean(masses, axis=0)}
        return pd.DataFrame(columns, pd.Index(self.sites, name=self.survey.site))

    def state_mean(self, eta: Predictors) -> np.ndarray:
        mean = self.likelihood.by_season({name: own.ravel() for name, own in eta.items()})
        return mean.reshape(len(eta["abundance"]), -1)

    def footnotes(self, theta: np.ndarray) -> list[str]:
        bound, mass = self.truncation(theta).max()
        return [
            f"Abundance was summed up to {bound:,.0f} animals on a site. Given the counts, the "
            f"mass beyond a site's bound is at most {max(mass, 1e-15):.0e}."
        ]

    def concerns(self, theta: np.ndarray) -> list[str]:
        messages, mass = super().concerns(theta), self.truncation(theta)["mass_beyond"]
        if mass.max() > _BINDS:
            ceiling = self.likelihood.ceiling(self.observed.max())
            messages.append(
                f"The bound of {ceiling:,} animals binds at {(mass > _BINDS).sum():,} of the "
                f"sites, with a mass of up to {mass.max():.2g} beyond it, so the estimates depend "
                "on it. Give a larger bound. If abundance rises to meet that too, the counts set "
                "no limit to it, and detection needs an informative prior."
            )
        loglik = self.site_log_likelihood(theta.mean(axis=0))
        visits = np.bincount(self.visit_unit // len(self.survey.seasons))
        if len(strange := mass.index[loglik < -_STRANGE - 5 * visits]):
            messages.append(
                f"The counts at {listing(strange, 5)} are all but impossible under this model, and "
                "the estimates are unreliable. Look for a flock, a typing error, or a code that "
                "stands for a missing count."
            )
        return messages

    def start(self) -> dict[str, float]:
        """A stable population, of which half is seen and half survives."""
        mean = float(np.log(2 * self.observed.mean() + 0.1))
        return {"abundance": mean, "recruitment": mean - np.log(2)}

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"dynamics": self.dynamics, "bound": self.likelihood.bound}

    def describe(self) -> str:
        return f"{super().describe()}; {self.dynamics} dynamics"
