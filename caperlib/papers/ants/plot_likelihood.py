"""The plot-level maximum-likelihood model, which cannot estimate a total, and two that can.

``counts`` has one row per plot and one column per observer; ``distinct`` is the number of
different objects that the observers found on each plot between them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, gammaln, xlogy
from scipy.stats import poisson

from caperlib.errors import InputError
from caperlib.numerics import Floats, Ints
from caperlib.papers.ants.monte_carlo import RELTOL


@dataclass(frozen=True)
class PoissonFit:
    """Where an optimiser stopped: one of infinitely many equally good answers."""

    abundance: Floats
    detection: Floats
    nll: float

    @property
    def total(self) -> float:
        return float(self.abundance.sum())


def poisson_ridge(counts: ArrayLike, total: float) -> PoissonFit:
    """The exact optimum of y_ik ~ Poisson(N_i p_k) that has a chosen total.

    There, N_i p_k = row sum x column sum / grand sum. So every total fits equally well.

    >>> poisson_ridge([[2, 1], [4, 2]], total=12).detection.tolist()
    [0.5, 0.25]
    >>> poisson_ridge([[2, 1]], total=4).nll == poisson_ridge([[2, 1]], total=8).nll
    True
    """
    y = np.asarray(counts, dtype=float)
    if total < y.sum(axis=0).max():
        raise InputError(f"The total cannot be {total:g}: one observer alone found more.")
    abundance, detection = total * y.sum(axis=1) / y.sum(), y.sum(axis=0) / total
    nll = -float(poisson.logpmf(y, np.outer(abundance, detection)).sum())
    return PoissonFit(abundance, detection, nll)


def fit_poisson(
    counts: ArrayLike, start: ArrayLike, start_logit: float = 0.5, *, method: str = "optim"
) -> PoissonFit:
    """Optimise log N_i and logit p_k from ``start`` and ``start_logit``, as the supplement does.

    ``method`` is "optim", which imitates the BFGS method of R's optim, or one of SciPy's.

    >>> round(fit_poisson([[2, 1], [4, 2]], start=[4, 6]).nll, 3)
    5.247
    """
    y = np.asarray(counts, dtype=float)
    plots, observers = y.shape
    rows, columns, constant = y.sum(axis=1), y.sum(axis=0), gammaln(y + 1).sum()

    def objective(x: Floats) -> Floats:
        log_abundance, p = x[..., :plots], expit(x[..., plots:])
        expected = np.exp(log_abundance).sum(axis=-1) * p.sum(axis=-1)
        return constant + expected - log_abundance @ rows - np.log(p) @ columns

    initial = np.r_[np.log(np.asarray(start, dtype=float)), np.full(observers, start_logit)]
    with np.errstate(all="ignore"):  # trial steps overshoot, and are rejected
        if method == "optim":
            best = _variable_metric(objective, initial)
        else:
            best = minimize(objective, initial, method=method).x
    return PoissonFit(np.exp(best[:plots]), expit(best[plots:]), float(objective(best)))


def bootstrap_poisson(
    histories: pd.DataFrame, plot: pd.Series, *, replicates: int, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Resample objects within plots and refit; return abundance and detection by replicate."""
    rng = np.random.default_rng(seed)
    labels = plot.astype("category").cat.categories
    blocks = [histories[plot == label].to_numpy() for label in labels]
    start = [len(block) + 1 for block in blocks]
    fits = [
        fit_poisson([rng.choice(block, len(block)).sum(axis=0) for block in blocks], start)
        for _ in range(replicates)
    ]
    return (
        pd.DataFrame([fit.abundance for fit in fits], columns=labels),
        pd.DataFrame([fit.detection for fit in fits], columns=histories.columns),
    )


def fewer_observers(counts: pd.DataFrame, distinct: pd.Series) -> pd.DataFrame:
    """Refit every team of two or more observers, from the supplement's starting values.

    One row per team: its size, the total, the abundance of each plot, and the ``gain`` in
    log-likelihood over the best fit whose total is just the number found.
    """
    rows = []
    for size in range(2, counts.shape[1] + 1):
        for team in combinations(counts.columns, size):
            y = counts[list(team)].to_numpy()
            fit = fit_poisson(y, distinct + 1, start_logit=0)
            gain = poisson_ridge(y, distinct.sum()).nll - fit.nll
            rows.append([size, fit.total, gain, *fit.abundance])
    return pd.DataFrame(rows, columns=["observers", "total", "gain", *counts.index])


def profile_total(counts: ArrayLike, distinct: ArrayLike, largest: int) -> pd.DataFrame:
    """Profile log-likelihood of the total T, up to ``largest``, under three models.

    ``poisson`` is the supplement's code. ``binomial`` is the paper's text, y_ik ~ Binomial(N_i,
    p_k). ``matched`` also uses the D_i distinct objects of each plot: with c_k objects found by
    observer k, its likelihood is proportional to
    prod_i N_i! / (N_i - D_i)! prod_k p_k^c_k (1 - p_k)^(T - c_k). Each column peaks at zero.

    >>> int(profile_total([[20, 20]], [30], largest=80)["matched"].idxmax())
    39
    """
    y, found = np.asarray(counts), np.asarray(distinct)
    totals = np.arange(found.sum(), largest + 1)
    if totals.size == 0:
        raise InputError(f"largest must be at least the {found.sum()} objects found.")
    by_observer = y.sum(axis=0)
    p = by_observer / totals[:, None]
    trials = (xlogy(by_observer, p) + xlogy(totals[:, None] - by_observer, 1 - p)).sum(axis=1)
    profiles = pd.DataFrame(
        {
            "poisson": [-poisson_ridge(y, total).nll for total in totals],
            "binomial": trials + _best_allocation(y, found, len(totals)),
            "matched": trials + _best_allocation(found[:, None], found, len(totals)),
        },
        index=pd.Index(totals, name="total"),
    )
    return profiles - profiles.max()


def _best_allocation(y: Ints, least: Ints, steps: int) -> Floats:
    """Greatest gain in sum log C(N_i, y_ik) from sharing 0, 1, ... more objects among plots.

    A plot gains less from each further object, so taking the largest gains first is optimal.
    """
    sizes = (least[:, None] + np.arange(1, steps))[:, :, None]
    gains = -np.log1p(-y[:, None, :] / sizes).sum(axis=2)
    return np.r_[0, np.sort(gains, axis=None)[::-1][: steps - 1].cumsum()]


def _variable_metric(objective: Callable[[Floats], Floats], x: Floats) -> Floats:
    """BFGS with the central differences, backtracking, restarts and step limit of R's optim.

    The maximum is a flat ridge, so the answer depends on the path: even an exact gradient would
    give another total.
    """
    identity = np.eye(len(x))

    def gradient(at: Floats) -> Floats:
        return (objective(at + 1e-3 * identity) - objective(at - 1e-3 * identity)) / 2e-3

    value, slope, inverse, age = objective(x), gradient(x), identity, 0
    for _ in range(100):
        move = -inverse @ slope
        if not np.isfinite(move).all():
            break
        while not (trial := objective(x + move)) <= value + 1e-4 * (move @ slope):
            move = 0.2 * move
        settled = abs(trial - value) <= RELTOL * abs(value)
        x, value = x + move, trial
        if settled and age == 0:
            break
        change = gradient(x) - slope
        slope, curvature, age = slope + change, move @ change, age + 1
        if settled or curvature <= 0 or age > 2 * len(x):
            inverse, age = identity, 0
        else:
            project = identity - np.outer(move, change) / curvature
            inverse = project @ inverse @ project.T + np.outer(move, move) / curvature
    return x
