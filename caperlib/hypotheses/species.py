"""Several species at once, taken to occupy the sites independently of each other."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import cache, partial
from itertools import product

import numpy as np

from caperlib.errors import InputError
from caperlib.hypotheses.answers import Candidate, RatePosterior
from caperlib.hypotheses.rates import INDEPENDENT_DRAWS, OCCUPIED, Rates
from caperlib.numerics import Ints

MAX_COMBINATIONS = 200_000


def together(species: Mapping[str, RatePosterior], *, seed: int | None = None) -> RatePosterior:
    """Join the fits of species that occupy sites independently, to compare their rates.

    Each combination of the species' models counts as one model. Hypotheses name a species with
    ``of=``. ``seed`` serves where the combinations of rates are too many to list.
    """
    if not isinstance(species, Mapping) or len(species) < 2:
        raise InputError("together() needs a dictionary of at least two fits, by species.")
    for name, fit in species.items():
        if not isinstance(fit, RatePosterior):
            raise InputError(f"'{name}' must come from OccupancyRates.fit() or from_fit().")
    seasons = {name: fit.seasons.tolist() for name, fit in species.items()}
    if len({tuple(labels) for labels in seasons.values()}) > 1:
        raise InputError(f"The species must be surveyed in the same seasons, but have {seasons}.")
    entropy = np.random.SeedSequence(seed).entropy

    @cache
    def join(parts: tuple[Callable[[], Rates], ...], key: tuple[int, int]) -> Rates:
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))
        return _independent({name: part() for name, part in zip(species, parts, strict=True)}, rng)

    candidates = {}
    prior_numbers: dict[tuple, int] = {}  # models that differ only in detection share a prior
    for number, choice in enumerate(product(*(fit.candidates.items() for fit in species.values()))):
        names, members = zip(*choice, strict=True)
        priors = tuple(member.prior for member in members)
        candidates[" × ".join(names)] = Candidate(
            math.prod(member.prior_weight for member in members),
            math.prod(member.weight for member in members),
            partial(join, tuple(member.posterior for member in members), (1, number)),
            partial(join, priors, (0, prior_numbers.setdefault(priors, len(prior_numbers)))),
            {(k, run): se for k, member in enumerate(members) for run, se in member.noise.items()},
        )
    return RatePosterior(candidates)


def _independent(parts: Mapping[Hashable, Rates], rng: np.random.Generator) -> Rates:
    """The joint rates of independent species: every combination if they are few, else draws."""
    members = list(parts.values())
    sizes = [len(part) for part in members]
    weights = None
    rows: list[Ints] = []
    if all(part.weights is not None for part in members) and math.prod(sizes) <= MAX_COMBINATIONS:
        rows = list(np.indices(sizes).reshape(len(sizes), -1))
        weights = np.prod([p.row_weights()[r] for p, r in zip(members, rows, strict=True)], axis=0)
    else:
        size = max((len(p) for p in members if p.weights is None), default=INDEPENDENT_DRAWS)
        for position, part in enumerate(members):
            if part.weights is None:
                # Fits with the same seed are correlated, so offset their draws.
                in_order = np.arange(size) * len(part) // size
                rows.append(np.roll(in_order, position * size // len(members)))
            else:
                rows.append(rng.choice(len(part), size, p=part.weights))
    series = {
        species if state == OCCUPIED else (species, state): values[chosen]
        for (species, part), chosen in zip(parts.items(), rows, strict=True)
        for state, values in part.series.items()
    }
    continuous = any(part.continuous for part in members)
    return Rates(series, members[0].seasons, weights, continuous)
