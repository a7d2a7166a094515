"""Trends from comparing each lek with itself, with no model of detection."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.sparse import csgraph

from caperlib.errors import InputError

MAX_RATE = 5.0
MAX_ROUNDS = 10_000


def within_lek_trend(
    counts: pd.DataFrame, sampled: Literal["leks", "years"] = "leks"
) -> dict[str, float]:
    """The slope on year in a Poisson regression with an intercept for each lek, with 95% limits.

    ``counts`` has columns ``site``, ``year`` and ``count``; a blank count is a skipped visit. The
    limits do not assume Poisson variance. They treat either the leks as a sample (the sandwich
    estimate, clustered by lek) or the years (the jackknife, leaving out one year at a time).

    >>> halving = {"site": [1, 1, 1, 2, 2], "year": [1, 2, 3, 2, 3], "count": [80, 40, 20, 2, 1]}
    >>> round(within_lek_trend(pd.DataFrame(halving))["estimate"], 3)
    -0.693
    """
    if sampled not in ("leks", "years"):
        raise InputError(f"sampled must be 'leks' or 'years', not {sampled!r}.")
    totals, sizes = _by_lek_and_year(counts)
    years, birds, visits = (x.to_numpy(float) for x in (totals.columns, totals, sizes))
    # A lek that never held a bird, or was seen in one year only, fits every slope equally well.
    useful = (birds.sum(axis=1) > 0) & ((visits > 0).sum(axis=1) > 1)
    birds, visits, years = birds[useful], visits[useful], years - years.mean()
    if len(birds) < 2:
        raise InputError("A within-lek trend needs two occupied leks, each counted in two years.")

    rate = _solve(birds, visits, years)
    if sampled == "leks":
        score, information = _score(rate, birds, visits, years)
        groups = len(birds)
        variance = groups / (groups - 1) * np.sum(score**2) / information.sum() ** 2
    else:
        others = ~np.eye(groups := len(years), dtype=bool)
        rates = [_solve(birds[:, kept], visits[:, kept], years[kept]) for kept in others]
        variance = (groups - 1) * np.var(rates)
    margin = float(stats.t.ppf(0.975, groups - 1) * np.sqrt(variance))
    return {"estimate": rate, "low": rate - margin, "high": rate + margin}


def within_lek_index(counts: pd.DataFrame) -> pd.Series:
    """Each year's level in a Poisson regression with an intercept for each lek and each year.

    The level is the expected count, averaged over all leks, whether or not they were visited.

    >>> joined = {"site": [1, 1, 2], "year": [1, 2, 2], "count": [40, 20, 2]}
    >>> within_lek_index(pd.DataFrame(joined)).round(3).tolist()
    [22.0, 11.0]
    """
    totals, sizes = _by_lek_and_year(counts)
    birds, visits = totals.to_numpy(float), sizes.to_numpy(float)
    shared = (birds > 0).T.astype(int) @ (birds > 0)
    if not birds.any() or csgraph.connected_components(shared)[0] > 1:
        raise InputError("An index needs every year linked to the others by occupied leks.")
    # The best levels make fitted and observed totals agree, for every lek and for every year.
    year = np.ones(birds.shape[1])
    for _ in range(MAX_ROUNDS):
        lek = birds.sum(axis=1) / (visits @ year)
        year, before = birds.sum(axis=0) / (lek @ visits), year
        if np.allclose(year, before, rtol=1e-10, atol=0):
            return pd.Series(lek.mean() * year, totals.columns, name="index")
    raise InputError("The years share too few leks for the index to converge.")


def _by_lek_and_year(counts: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Birds counted and visits made."""
    if (counts["count"] < 0).any():
        raise InputError("A count is negative. Leave a skipped visit blank.")
    cells = counts.dropna(subset="count").groupby(["site", "year"])["count"]
    return cells.sum().unstack(fill_value=0), cells.size().unstack(fill_value=0)


def _score(
    rate: float, birds: np.ndarray, visits: np.ndarray, years: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each lek's gradient of the log-likelihood in ``rate``, and its Fisher information.

    The best intercept makes a lek's fitted total equal its observed one, so the rate decides
    only how that total is shared among the years.
    """
    shares = special.softmax(rate * years + np.log(np.maximum(visits, 1e-300)), axis=1)
    total, mean_year = birds.sum(axis=1), shares @ years
    return birds @ years - total * mean_year, total * (shares @ years**2 - mean_year**2)


def _solve(birds: np.ndarray, visits: np.ndarray, years: np.ndarray) -> float:
    def score(rate: float) -> float:
        return float(_score(rate, birds, visits, years)[0].sum())

    if not score(-MAX_RATE) > 1e-9 > -1e-9 > score(MAX_RATE):
        raise InputError("The birds were counted in too few years for a within-lek trend.")
    return float(optimize.brentq(score, -MAX_RATE, MAX_RATE))
