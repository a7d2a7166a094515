r"""The open N-mixture likelihood, by the forward-backward algorithm over N.

.. math:: L = \sum_N \text{Poisson}(N_1 \mid \lambda) \prod_{t > 1} \Pr(N_t \mid N_{t-1})
    \prod_{t, k} \text{Binomial}(y_{tk} \mid N_t, p_{tk})

Each site is summed up to a bound of its own, which is raised until it no longer matters or meets a
ceiling. Truncated distributions are not rescaled.
"""

import math

import numpy as np

from caperlib.numerics import Floats, Ints, compiled, expit, log_expit

# A bound is raised while the posterior probability that N equals it is above this.
_ON_BOUND = 1e-10
# The smallest transition probability. Without it, an outlier would underflow and give no gradient.
_FLOOR = 1e-280


def reference(y: Floats, mu: float, p: Floats, bound: int = 70, **rates: Floats) -> float:
    """The probability of one site's counts, by season and visit, with N summed up to ``bound``.

    ``rates`` are ``gamma`` and ``omega``, or ``growth``, by step. NaN is a visit not made.
    """
    from scipy import stats

    n = np.arange(bound + 1)
    joint = stats.poisson.pmf(n, mu)  # the probability of each N, and of the counts so far
    for t, counts in enumerate(y):
        if t and "growth" in rates:
            joint = joint @ stats.poisson.pmf(n, rates["growth"][t - 1] * n[:, None])
        elif t:
            survivors = joint @ stats.binom.pmf(n, n[:, None], rates["omega"][t - 1])
            joint = survivors @ stats.poisson.pmf(n - n[:, None], rates["gamma"][t - 1])
        joint = joint * np.nanprod(stats.binom.pmf(counts, n[:, None], p[t]), axis=1)
    return joint.sum()


@compiled
def open_nmixture(
    counts: Ints,
    start: Ints,
    log_factorial: Floats,
    least: Ints,
    uniform: Floats,
    log_abundance: Floats,
    log_recruitment: Floats,
    logit_survival: Floats,
    log_growth: Floats,
    logit_detection: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Ints, Ints]:
    """Log-likelihood per site, the five gradients, each site's bound, and a draw of each unit's N.

    ``log_factorial`` runs up to the ceiling, and ``least`` is the lowest bound worth trying for a
    unit. N is drawn if there is a ``uniform`` for each unit, and is -1 after a site's last visit.
    """
    sites, trend, ceiling = len(log_abundance), len(log_growth) > 0, len(log_factorial) - 1
    seasons, bound = len(least) // max(sites, 1), 0
    gain = np.exp(log_growth if trend else log_recruitment)
    lives = np.zeros(len(gain)) if trend else 1 / (1 + np.exp(-logit_survival))
    loglik, bounds, drawn = np.zeros(sites), np.zeros(sites, np.int64), np.full(len(least), -1)
    d_abundance, d_detection = np.zeros(sites), np.zeros(len(counts))
    d_gain, d_survival = np.zeros(len(gain)), np.zeros(len(logit_survival))
    while bound < ceiling and not bounds.all():
        bound = min(max(bound * 4 // 3, 16), ceiling)
        table = log_factorial[: bound + 1]
        moves, made = [np.empty((0, 0))] * (seasons - 1), np.full(seasons - 1, -1)
        for i in range(sites):
            unit, step, last = i * seasons, i * (seasons - 1), seasons
            if bounds[i] or bound < min(least[unit : unit + seasons].max(), ceiling):
                continue
            while last > 1 and start[unit + last - 1] == start[unit + last]:
                last -= 1  # seasons after the last visit say nothing about the parameters
            for t in range(last - 1):  # sites and steps with the same rates share one matrix
                if not _same(gain, lives, step + t, made[t]):
                    if t and _same(gain, lives, step + t, made[t - 1]):
                        moves[t] = moves[t - 1]
                    else:
                        moves[t] = _transitions(gain[step + t], lives[step + t], trend, table)
                    made[t] = step + t
            own = start[unit : unit + last + 1]
            loglik[i], ahead, known = _forward(
                counts, own, table, log_abundance[i], moves, logit_detection
            )
            if len(uniform):
                _draw_back(known, moves, uniform[unit:], drawn[unit:])
            animals, shifted, on_bound = _backward(ahead, known, moves)
            if on_bound > _ON_BOUND and bound < ceiling:
                continue
            # Each gradient is an expectation given the counts, minus its prior expectation.
            bounds[i], d_abundance[i] = bound, animals[0] - math.exp(log_abundance[i])
            for t in range(last - 1):
                if trend:
                    d_gain[step + t] = animals[t + 1] - gain[step + t] * animals[t]
                else:
                    recruits = gain[step + t] * shifted[t + 1]
                    d_gain[step + t] = recruits - gain[step + t]
                    d_survival[step + t] = animals[t + 1] - recruits - lives[step + t] * animals[t]
            for t in range(last):
                for k in range(own[t], own[t + 1]):
                    d_detection[k] = counts[k] - animals[t] * expit(logit_detection[k])
    d_recruitment, d_growth = d_gain[: len(log_recruitment)], d_gain[: len(log_growth)]
    return loglik, d_abundance, d_recruitment, d_survival, d_growth, d_detection, bounds, drawn


@compiled
def _same(gain: Floats, lives: Floats, step: int, other: int) -> bool:
    return other >= 0 and gain[step] == gain[other] and lives[step] == lives[other]


@compiled
def _transitions(gain: float, lives: float, trend: bool, log_factorial: Floats) -> Floats:
    """The chance of going from each N (a row) to each N."""
    size = len(log_factorial)
    move = np.zeros((size, size))
    for n in range(size):
        row = move[n]
        if n and not trend:  # add one animal to the row above; it survives or dies
            above = move[n - 1]
            row[0] = (1 - lives) * above[0]
            for m in range(size - 1):
                row[m + 1] = (1 - lives) * above[m + 1] + lives * above[m]
            continue
        # A Poisson, filled outwards from its mode since the chance of 0 may underflow.
        mean = gain * n if trend else gain
        mode = int(mean) if mean < size else size - 1
        row[mode] = math.exp((mode * math.log(mean) if mode else 0) - mean - log_factorial[mode])
        for m in range(mode + 1, size):
            row[m] = row[m - 1] * (mean / m)
        for m in range(mode, 0, -1):
            row[m - 1] = row[m] * (m / mean)
    return move


@compiled
def _forward(
    counts: Ints,
    start: Ints,
    log_factorial: Floats,
    log_abundance: float,
    moves: list[Floats],
    logit_detection: Floats,
) -> tuple[float, Floats, Floats]:
    """A site's log-likelihood, and the chance of each N before and after each season's counts."""
    seasons, size = len(start) - 1, len(log_factorial)
    loglik, ahead, known = 0.0, np.ones((seasons, size)), np.zeros((seasons, size))
    for t in range(seasons):
        now, low, slope = known[t], 0, 0.0
        if t:
            np.dot(known[t - 1], moves[t - 1], ahead[t])
        else:  # the first season's Poisson joins the counts on the log scale
            loglik, slope = -math.exp(log_abundance), log_abundance
        for k in range(start[t], start[t + 1]):
            loglik += counts[k] * logit_detection[k] - log_factorial[counts[k]]
            low, slope = max(low, counts[k]), slope + log_expit(-logit_detection[k])
        largest, total = -np.inf, 0.0
        for n in range(low, size):
            value = n * slope - (0.0 if t else log_factorial[n])
            for k in range(start[t], start[t + 1]):
                value += log_factorial[n] - log_factorial[n - counts[k]]
            now[n], largest = value, max(largest, value)
        for n in range(low, size):
            now[n] = math.exp(now[n] - largest) * (ahead[t, n] + _FLOOR)
            total += now[n]
        for n in range(low, size):
            now[n] /= total
        loglik += largest + math.log(total)
    return loglik, ahead, known


@compiled
def _backward(ahead: Floats, known: Floats, moves: list[Floats]) -> tuple[Floats, Floats, float]:
    """Given all of a site's counts: mean N and recruits over gamma, and the mass on the bound."""
    seasons, size = known.shape
    animals, shifted, on_bound = np.zeros(seasons), np.zeros(seasons), 0.0
    later, ratio, floor = np.ones(size), np.empty(size), 0.0
    for t in range(seasons - 1, -1, -1):
        for n in range(size):
            chance = known[t, n] * (later[n] + floor)
            animals[t] += n * chance
            ratio[n] = chance / (ahead[t, n] + _FLOOR)
            if n:  # as r Poisson(r) = gamma Poisson(r - 1)
                shifted[t] += ratio[n] * ahead[t, n - 1]
        on_bound, floor = on_bound + chance, _FLOOR * ratio.sum()
        if t:
            np.dot(moves[t - 1], ratio, later)
    return animals, shifted, on_bound


@compiled
def _draw_back(known: Floats, moves: list[Floats], uniform: Floats, drawn: Ints) -> None:
    """Draw the last season's N, then each earlier one given the next."""
    seasons, size = known.shape
    below = np.empty(size)
    for t in range(seasons - 1, -1, -1):
        total = 0.0
        for n in range(size):
            total += known[t, n] * (moves[t][n, drawn[t + 1]] + _FLOOR if t < seasons - 1 else 1.0)
            below[n] = total
        drawn[t] = 0
        while drawn[t] < size - 1 and below[drawn[t]] <= uniform[t] * total:
            drawn[t] += 1
