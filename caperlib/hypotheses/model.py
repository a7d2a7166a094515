"""The model as a user sets it up, and the choice between summing and simulating."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from caperlib.errors import InputError, warn_user
from caperlib.hypotheses import exact, gibbs
from caperlib.hypotheses.fit import RatesFit
from caperlib.hypotheses.histories import read_histories, require_whole
from caperlib.hypotheses.parameters import MODELS, require_model
from caperlib.hypotheses.priors import Beta, Priors

# Below this, a noticeable part of the prior lies under the sampler's floor of 1e-100.
SMALLEST_SHAPE = 0.05


class OccupancyRates:
    """The share of sites occupied in each season, averaged over four dynamic occupancy models.

    A site starts occupied with probability psi, is then colonised with probability gamma or
    vacated with probability epsilon, and while occupied gives a detection on each visit with
    probability p. Detection and the two transitions are each constant or yearly. The rate of
    season t is omega_t = sum_i z_it / J, over the J sites of the population.

    Args:
        table: A row for each visit, with a blank response for a visit that was not made.
        site, season, response: Column names.
        visits: A column of the number of visits, if each row instead totals the detections of
            several.
        population: J, if the sites of the table are a random sample of more; ``math.inf`` makes the
            rates probabilities of occupancy.
        states: Names for three or more states, absence first. The response is then the position of
            the highest state that a visit could confirm.
        priors: A `Beta` for any of ``occupancy``, ``colonization``, ``extinction`` and
            ``detection``. The default is uniform.
        models: The models to average over: a name, a list, or a dictionary of prior weights.

    >>> from caperlib.hypotheses import decrease
    >>> table = pd.DataFrame(
    ...     {"site": [1, 2, 3] * 2, "year": [2020] * 3 + [2021] * 3, "heard": [4, 3, 4, 4, 0, 0]}
    ... ).assign(visits=4)
    >>> model = OccupancyRates(table, site="site", season="year", response="heard", visits="visits")
    >>> round(model.fit().test(decrease()).probability, 3)
    0.999
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        season: str,
        response: str,
        visits: str | None = None,
        population: float | None = None,
        states: Sequence[str] | None = None,
        priors: Mapping[str, Beta] | None = None,
        models: str | Sequence[str] | Mapping[str, float] = tuple(MODELS),
    ) -> None:
        self.priors = Priors.parse(priors)
        self.weights = _prior_weights(models)
        if priors and states is not None:
            raise InputError("Beta priors are for two states. With more, all priors are uniform.")
        self.histories = read_histories(table, site, season, response, visits, population, states)

    def __repr__(self) -> str:
        return f"OccupancyRates: {self.histories}\nModels: {', '.join(self.weights)}"

    def fit(
        self,
        *,
        method: str = "auto",
        seed: int | None = None,
        draws: int = 2500,
        tune: int = 500,
        chains: int = 4,
        blocks: bool = True,
        max_terms: int = exact.MAX_TERMS,
    ) -> RatesFit:
        """Compute each model's integrated likelihood and its posterior of the rates.

        ``method`` is ``"exact"``, ``"gibbs"``, or ``"auto"``, which sums whatever needs at most
        ``max_terms`` terms and warns before it simulates the rest. ``draws`` and ``tune`` are per
        chain. ``blocks=False`` redraws the hidden states one at a time, not a site at a time.
        """
        if method not in ("auto", "exact", "gibbs"):
            raise InputError(f"method must be 'auto', 'exact' or 'gibbs', not {method!r}.")
        settings = gibbs.Settings(
            require_whole(draws, "draws", 400),
            require_whole(tune, "tune", 0),
            require_whole(chains, "chains", 1),
            bool(blocks),
        )
        if seed is None:
            seed = int(np.random.default_rng().integers(2**63))
        seed = require_whole(seed, "seed", 0)
        summed = self._summable(method, require_whole(max_terms, "max_terms", 1))
        if not summed[0] and min(min(p.alpha, p.beta) for p in self.priors) < SMALLEST_SHAPE:
            raise InputError(
                f"A Beta shape under {SMALLEST_SHAPE} piles the prior too close to 0 or 1 for the "
                "integrated likelihood to be simulated. For a vague prior use Beta(0.5, 0.5)."
            )
        return RatesFit(self.histories, self.priors, self.weights, summed, settings, seed)

    def _summable(self, method: str, max_terms: int) -> tuple[bool, bool]:
        """Whether the integrated likelihoods, and the rates, can be exact."""
        histories = self.histories
        if method == "exact" and (histories.states or math.isinf(histories.population)):
            raise InputError("Exact rates need two states and a finite population.")
        if method == "gibbs" or histories.states:
            return False, False
        evidence = exact.count_terms(*histories.pattern(len(histories.records)))
        # Unsurveyed sites leave the integrated likelihood alone, but they are part of the rates.
        rates = math.inf
        if histories.population - len(histories.records) <= exact.MAX_UNKNOWN:
            rates = exact.count_terms(*histories.pattern(int(histories.population)))
        exact_evidence = evidence <= max_terms
        if rates <= max_terms or (exact_evidence and math.isinf(histories.population)):
            return True, rates <= max_terms
        terms = rates if exact_evidence else evidence
        size = f"up to {terms:.1e} terms" if terms < math.inf else "far too many terms"
        problem = f"The exact sum would have {size}, and the limit is {max_terms:,} (max_terms)."
        if method == "exact":
            raise InputError(f"{problem} Use method='auto' to simulate what cannot be summed.")
        what = "The rates" if exact_evidence else "The rates and the models' probabilities"
        warn_user(f"{problem} {what} will be estimated by simulation, with standard errors.")
        return exact_evidence, False


def _prior_weights(models: str | Sequence[str] | Mapping[str, float]) -> dict[str, float]:
    names = [models] if isinstance(models, str) else models
    weights = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, 1.0)
    if not weights:
        raise InputError(f"Name at least one model from {list(MODELS)}.")
    for name, weight in weights.items():
        require_model(name)
        if not isinstance(weight, Real) or not 0 < weight < math.inf:
            raise InputError(f"The prior weight of '{name}' must be positive, not {weight!r}.")
    return {name: weight / sum(weights.values()) for name, weight in weights.items()}
