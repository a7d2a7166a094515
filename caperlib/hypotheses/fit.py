"""The fitted models: their integrated likelihoods, their rates, their draws and their check."""

import math
from collections.abc import Hashable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, softmax

from caperlib.errors import warn_user
from caperlib.hypotheses import bridge, exact, gibbs
from caperlib.hypotheses.answers import Candidate, RatePosterior
from caperlib.hypotheses.histories import Histories, require_whole
from caperlib.hypotheses.parameters import MODELS, Parameters, require_model
from caperlib.hypotheses.priors import Priors
from caperlib.hypotheses.rates import (
    INDEPENDENT_DRAWS,
    OCCUPIED,
    Rates,
    batch_means,
    standard_error,
)
from caperlib.inference.diagnostics import convergence_warnings, diagnose
from caperlib.numerics import Floats, Ints


class PValue(NamedTuple):
    """A Bayesian p-value, its Monte Carlo standard error, and the deviances behind it."""

    value: float
    se: float
    deviances: pd.DataFrame

    def __repr__(self) -> str:
        return f"Bayesian p-value {self.value:.3f} (Monte Carlo standard error {self.se:.3f})"


class RatesFit(RatePosterior):
    """What `OccupancyRates.fit` returns. ``models`` compares the models; ``test`` asks questions.

    The integrated likelihood is that of the visit-by-visit records, so it has no binomial
    coefficients. They would be the same in every model.
    """

    def __init__(
        self,
        histories: Histories,
        priors: Priors,
        weights: Mapping[str, float],
        summed: tuple[bool, bool],
        settings: gibbs.Settings,
        seed: int,
    ) -> None:
        self.histories, self.priors = histories, priors
        self._exact_evidence, self._exact_rates = summed
        self._settings, self._seed = settings, seed
        self._shapes = priors.shapes(*histories.records.shape[1:])
        self._sample = cache(self._run_sampler)
        self._table = cache(lambda sites: exact.completions(*histories.pattern(sites)))
        log_evidence, errors = np.array([self._log_evidence(model) for model in weights]).T
        before = np.array(list(weights.values()))
        after = softmax(log_evidence + np.log(before))
        prior = {yearly: cache(partial(self._prior_rates, yearly)) for yearly in (False, True)}
        candidates = {
            model: Candidate(
                before[m],
                after[m],
                cache(partial(self._posterior_rates, model)),
                prior[MODELS[model].yearly_transitions],
                {model: errors[m]},
            )
            for m, model in enumerate(weights)
        }
        super().__init__(candidates)
        self.models = pd.DataFrame(
            {
                "log_evidence": log_evidence,
                "log_evidence_se": errors,
                "prior": before,
                "probability": after,
                "se": [self.error_from_weights(indicator) for indicator in np.eye(len(after))],
            },
            index=pd.Index(list(weights), name="model"),
        )

    def __repr__(self) -> str:
        evidence = "exact" if self._exact_evidence else "by bridge sampling"
        rates = "exact" if self._exact_rates else "by Gibbs sampling"
        table = self.models.to_string(float_format="{:.4f}".format)
        return f"{self.histories}\nIntegrated likelihoods {evidence}; rates {rates}.\n{table}"

    def parameters(self, model: str) -> pd.DataFrame:
        """Gibbs draws of one model's parameters, indexed by chain and draw."""
        require_model(model, self.candidates)
        draws, _ = self._sample(model)
        index = pd.MultiIndex.from_product(
            [range(self._settings.chains), range(self._settings.draws)], names=["chain", "draw"]
        )
        return pd.DataFrame(self.histories.label(draws, MODELS[model]), index)

    def diagnostics(self, model: str) -> pd.DataFrame:
        """Mean, sd, R-hat and effective sample sizes of one model's parameters."""
        require_model(model, self.candidates)
        draws, _ = self._sample(model)
        return self._diagnose(draws, model).rename_axis("parameter")

    def p_value(self, model: str, *, replicates: int = 2000, binomial: bool = True) -> PValue:
        """Pr(D(replicate, theta) >= D(y, theta) | y), with the deviance D = -2 log p(y | theta).

        The hidden states are summed out of D, and each replicate is a new survey of the same
        design. A value near 0 or 1 casts doubt on the model. Here y is each site's number of
        detections in a season. ``binomial=False`` drops the binomial coefficients, as the
        integrated likelihood does; the check then cannot notice sites that differ in detection.
        """
        require_model(model, self.candidates)
        replicates = require_whole(replicates, "replicates", 100)
        draws, _ = self._sample(model)
        records, rng = self.histories.records, self._rng(model, "check")
        visits = records.sum(axis=-1)
        log_factorial = gammaln(np.arange(visits.max() + 1) + 1)

        def deviance(data: Ints, draw: int) -> float:
            orders = log_factorial[visits].sum() - log_factorial[data].sum() if binomial else 0.0
            return -2 * (gibbs.log_likelihood(data, *draws.take(np.array([draw])))[0] + orders)

        rows = []
        for draw in np.linspace(0, len(draws.initial) - 1, replicates, dtype=np.int64):
            _, simulated = draws.draw_survey(draw, visits, rng)
            rows.append([deviance(records, draw), deviance(simulated, draw)])
        deviances = pd.DataFrame(rows, columns=["observed", "replicated"])
        # A replicate may be the data in another order, equal to within rounding.
        worse = (deviances["replicated"] >= deviances["observed"] - 1e-9).to_numpy()
        return PValue(float(worse.mean()), standard_error(batch_means(worse)), deviances)

    def _rng(self, model: str, purpose: str) -> np.random.Generator:
        """A stream for each job, so that results do not depend on the order of the questions."""
        key = tuple(f"{model}/{purpose}".encode())
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))

    def _run_sampler(self, model: str) -> tuple[Parameters, Ints]:
        records, rng = self.histories.records, self._rng(model, "gibbs")
        draws, totals = gibbs.sample(records, self._shapes, MODELS[model], self._settings, rng)
        for message in convergence_warnings(self._diagnose(draws, model), 0):
            warn_user(f"Model '{model}': {message}")
        return draws, totals

    def _diagnose(self, draws: Parameters, model: str) -> pd.DataFrame:
        named = self.histories.label(draws, MODELS[model])
        return diagnose({name: x.reshape(self._settings.chains, -1) for name, x in named.items()})

    def _log_terms(self, model: str, sites: int) -> Floats:
        detections = self.histories.records[..., 1].sum(axis=0)
        return exact.log_terms(self._table(sites), detections, self.priors, MODELS[model])

    def _log_evidence(self, model: str) -> tuple[float, float]:
        """The log of the integrated likelihood, and its Monte Carlo standard error."""
        records = self.histories.records
        if self._exact_evidence:
            return float(logsumexp(self._log_terms(model, len(records)))), 0.0
        draws, _ = self._sample(model)
        chains, rng = self._settings.chains, self._rng(model, "bridge")
        return bridge.log_evidence(records, self._shapes, MODELS[model], draws, chains, rng)

    def _posterior_rates(self, model: str) -> Rates:
        if self._exact_rates:
            sites = int(self.histories.population)
            paths, weights = exact.posterior(self._table(sites), self._log_terms(model, sites))
            return Rates({OCCUPIED: paths / sites}, self.histories.seasons, weights)
        draws, surveyed = self._sample(model)
        return self._simulated_rates(draws, surveyed, self._rng(model, "rates"))

    def _prior_rates(self, yearly: bool) -> Rates:
        sites, seasons = self.histories.population, self.histories.seasons
        if not self.histories.states and exact.can_list_prior(sites, len(seasons)):
            paths, weights = exact.prior(int(sites), len(seasons), self.priors, yearly)
            return Rates({OCCUPIED: paths / sites}, seasons, weights)
        rng, size, steps = self._rng(f"{yearly}", "prior"), INDEPENDENT_DRAWS, len(seasons) - 1
        shapes = self._shapes.transition[0, 0]
        rows = [rng.dirichlet(row, (size, steps if yearly else 1)) for row in shapes]
        transition = np.broadcast_to(np.stack(rows, axis=2), (size, steps, *shapes.shape))
        initial = rng.dirichlet(self._shapes.initial[0], size)
        draws = Parameters(initial, transition, np.empty(0))  # detection does not move the rates
        return self._simulated_rates(draws, np.zeros((1, 1, 1), dtype=np.int64), rng)

    def _simulated_rates(
        self, draws: Parameters, surveyed: Ints, rng: np.random.Generator
    ) -> Rates:
        """Complete the surveyed sites' totals (draw x season x state) with the other sites'."""
        sites = self.histories.population
        if math.isinf(sites):
            totals, divisor = draws.expected_shares(), 1.0
        else:
            others = draws.draw_totals(int(sites - surveyed[0, 0].sum()), rng)
            totals, divisor = (surveyed + others).astype(float), sites
        series: dict[Hashable, Floats] = {OCCUPIED: totals[..., 1:].sum(axis=-1) / divisor}
        series |= {name: totals[..., s] / divisor for s, name in enumerate(self.histories.states)}
        return Rates(series, self.histories.seasons, continuous=math.isinf(sites))
