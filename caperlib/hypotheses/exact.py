"""The exact integrated likelihood, and the rates' prior and posterior, by dynamic programming.

Once the unknown states are filled in, every parameter integrates out to a Beta function of a few
totals: for each season the sites occupied and the visits made to them, and for each step the
sites that stay occupied. So it is enough to know how many completions give each set of totals,
and that table grows by one unknown state at a time.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb, softmax

from caperlib.hypotheses.parameters import Structure
from caperlib.hypotheses.priors import Priors
from caperlib.numerics import Floats, Ints

MAX_TERMS = 1_000_000
MAX_UNKNOWN = 1000  # 2 to this power is near the largest float
MAX_PRIOR_PATHS = 200_000
MAX_PRIOR_SITES = 30
Bools = NDArray[np.bool_]


class Completions(NamedTuple):
    """The distinct totals that the unknown states can give, a row for each."""

    sites: int
    occupied: Ints  # row x season
    stayed: Ints  # row x step
    effort: Ints  # row x season: visits to occupied sites
    log_ways: Floats


def _layout(seen: Bools, visits: Ints) -> tuple[Ints, Ints, list[int]]:
    """How a row of totals is encoded as one integer, with a digit for each total.

    Returns the fewest visits to an unknown state in each season, each site's visits beyond
    those, and the base of each digit.
    """
    usual = np.where(seen, visits.max(), visits).min(axis=0)
    excess = np.where(seen, 0, visits - usual)
    unknown_pairs = ~(seen[:, 1:] & seen[:, :-1])
    ranges = np.concatenate([(~seen).sum(axis=0), unknown_pairs.sum(axis=0), excess.sum(axis=0)])
    return usual, excess, [int(size) + 1 for size in ranges]


def count_terms(seen: Bools, visits: Ints) -> float:
    """An upper bound on the rows of the table, found without building it.

    It is infinite where the totals, or the number of completions, overflow a machine number.
    """
    _, excess, bases = _layout(seen, visits)
    sites, seasons = seen.shape
    unknown = int((~seen).sum())
    if math.prod(bases) >= 2**62 or unknown > MAX_UNKNOWN:
        return math.inf
    totals = [np.arange(found, sites + 1) for found in seen.sum(axis=0)]
    efforts = [_count_sums(excess[~seen[:, t], t]) for t in range(seasons)]
    paths = efforts[0]
    for t in range(seasons - 1):
        now, then = totals[t][:, None], totals[t + 1]
        fewest = np.maximum((seen[:, t] & seen[:, t + 1]).sum(), now + then - sites)
        paths = paths @ (np.minimum(now, then) - fewest + 1) * efforts[t + 1]
    return min(float(paths.sum()), 2.0**unknown)


def _count_sums(values: Ints) -> Floats:
    """At most how many different sums 0, 1, 2, ... of these values can have."""
    ascending = np.sort(values)
    widest = np.cumsum(ascending[::-1]) - np.cumsum(ascending)
    return np.append(0, widest) / max(np.gcd.reduce(values), 1) + 1


def completions(seen: Bools, visits: Ints) -> Completions:
    """Count the completions of a site x season pattern of detections, by their totals.

    Two sites that were missed in the second season give three sets of totals, one in two ways:

    >>> table = completions(np.array([[True, False], [True, False]]), np.full((2, 2), 3))
    >>> table.occupied.tolist(), np.exp(table.log_ways).round().tolist()
    ([[2, 0], [2, 1], [2, 2]], [1.0, 2.0, 1.0])
    """
    sites, seasons = seen.shape
    usual, excess, bases = _layout(seen, visits)
    place = np.cumprod([1, *bases[:-1]])
    occupy, stay, visit = np.split(place, [seasons, 2 * seasons - 1])

    table = np.zeros(1, dtype=np.int64), np.ones(1)
    nothing = table[0][:0], table[1][:0]
    for i in np.argsort(-seen.sum(axis=1), kind="stable"):
        # The table so far, split by whether this site is empty or occupied in the latest season.
        empty, occupied = table, nothing
        for t in range(seasons):
            known_pair = t == 0 or (seen[i, t] and seen[i, t - 1])
            staying = occupied[0] + (0 if known_pair else stay[t - 1]), occupied[1]
            keys, ways = _merge(empty, staying)
            if seen[i, t]:
                empty, occupied = nothing, (keys, ways)
            else:
                gain = occupy[t] + visit[t] * excess[i, t]
                empty, occupied = _merge(empty, occupied), (keys + gain, ways)
        table = _merge(empty, occupied)

    digits = table[0][:, None] // place % bases
    missed, stayed, extra = np.split(digits, [seasons, 2 * seasons - 1], axis=1)
    return Completions(
        sites,
        seen.sum(axis=0) + missed,
        (seen[:, 1:] & seen[:, :-1]).sum(axis=0) + stayed,
        (visits * seen).sum(axis=0) + usual * missed + extra,
        np.log(table[1]),
    )


def _merge(a: tuple[Ints, Floats], b: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    """Add two sorted tables of counts."""
    if not len(a[0]) or not len(b[0]):
        return a if len(a[0]) else b
    keys, ways = np.concatenate([a[0], b[0]]), np.concatenate([a[1], b[1]])
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], np.add.reduceat(ways[order], starts)


def _pool(counts: Ints, yearly: bool) -> Ints:
    return counts if yearly else counts.sum(axis=-1, keepdims=True)


def log_occupancy(table: Completions, priors: Priors, yearly: bool) -> Floats:
    """The log prior probability of all the completions in each row."""
    first = table.occupied[:, 0]
    before, after = _pool(table.occupied[:, :-1], yearly), _pool(table.occupied[:, 1:], yearly)
    stayed = _pool(table.stayed, yearly)
    empty = _pool(table.sites - table.occupied[:, :-1], yearly)
    steps = priors.colonization.log_marginal(after - stayed, empty)
    steps += priors.extinction.log_marginal(before - stayed, before)
    return table.log_ways + priors.occupancy.log_marginal(first, table.sites) + steps.sum(axis=1)


def log_terms(table: Completions, detections: Ints, priors: Priors, structure: Structure) -> Floats:
    """The log joint probability of each row and the data. Their sum is the integrated likelihood.

    ``detections`` holds each season's total.
    """
    hits = _pool(detections, structure.yearly_detection)
    tries = _pool(table.effort, structure.yearly_detection)
    log_detections = priors.detection.log_marginal(hits, tries).sum(axis=-1)
    return log_occupancy(table, priors, structure.yearly_transitions) + log_detections


def posterior(table: Completions, terms: Floats) -> tuple[Ints, Floats]:
    """Every path of the number occupied that the data allow, with its posterior probability."""
    paths, rows = _distinct_rows(table.occupied)
    return paths, np.bincount(rows, softmax(terms)).astype(float)


def can_list_prior(sites: float, seasons: int) -> bool:
    """Whether the paths of the number occupied are few enough to list."""
    return sites <= MAX_PRIOR_SITES and (sites + 1) ** seasons <= MAX_PRIOR_PATHS


@lru_cache(maxsize=4)
def prior(sites: int, seasons: int, priors: Priors, yearly: bool) -> tuple[Ints, Floats]:
    """Every path of the number occupied, with its prior probability, which a Bayes factor needs.

    From V occupied sites, a step to V' in which W stay occupied can be made in
    C(V, W) C(J - V, V' - W) ways. Constant transitions need only the sum of W over the steps.
    """
    counts = np.arange(sites + 1)
    now, then, stayed = np.meshgrid(counts, counts, counts, indexing="ij")
    ways = comb(now, stayed) * comb(sites - now, then - stayed)

    def chance(before: Ints, after: Ints, kept: Ints, steps: int) -> Floats:
        empty = steps * sites - before
        # Impossible totals have zero ways, so clipping only keeps the indices in range.
        log_gains = priors.colonization.log_marginal(np.clip(after - kept, 0, empty), empty)
        log_losses = priors.extinction.log_marginal(np.clip(before - kept, 0, before), before)
        return np.exp(log_gains + log_losses)

    paths = np.indices((sites + 1,) * seasons).reshape(seasons, -1).T
    start = comb(sites, counts) * np.exp(priors.occupancy.log_marginal(counts, sites))
    if yearly:
        step = (ways * chance(now, then, stayed, 1)).sum(axis=-1)
        return paths, start[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)

    # The axes are V in each season so far, and then the sum of W.
    by_sum = start[:, None]
    for _ in range(seasons - 1):
        width = by_sum.shape[-1]
        spread = np.zeros((*by_sum.shape[:-1], sites + 1, width + sites))
        for kept in counts:
            spread[..., kept : kept + width] += by_sum[..., None, :] * ways[:, :, kept, None]
        by_sum = spread
    sums, rows = _distinct_rows(np.column_stack([paths[:, :-1].sum(1), paths[:, 1:].sum(1)]))
    chances = chance(sums[:, :1], sums[:, 1:], np.arange(by_sum.shape[-1]), seasons - 1)
    return paths, np.einsum("pw,pw->p", by_sum.reshape(len(paths), -1), chances[rows])


def _distinct_rows(totals: Ints) -> tuple[Ints, Ints]:
    """The distinct rows of some totals, and which of them each row is."""
    offsets = totals - totals.min(axis=0)
    keys = offsets @ np.cumprod([1, *(offsets.max(axis=0)[:-1] + 1)])
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    return totals[first], rows
