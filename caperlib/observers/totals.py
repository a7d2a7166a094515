"""Non-parametric estimates of a total, and the accumulation curve.

The estimators and their variances are those of ``specpool`` in R's vegan, with objects in the
place of species and observers in the place of sites.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.stats import hypergeom

from caperlib.errors import InputError
from caperlib.observers.histories import Histories, as_histories, found_only

Matrix = NDArray[np.int_]


def frequencies(histories: Histories) -> pd.Series:
    """Count f_j, the objects found by exactly j observers.

    >>> frequencies([[1, 0, 0], [0, 1, 0], [1, 1, 1]]).to_dict()
    {1: 2, 2: 0, 3: 1}
    """
    table = found_only(histories)
    finders = pd.RangeIndex(1, table.shape[1] + 1, name="observers")
    return table.sum(axis=1).value_counts().reindex(finders, fill_value=0).rename("objects")


def estimate_total(histories: Histories, by: Hashable | None = None) -> pd.DataFrame:
    """Estimate the number of objects, found or not, with standard errors.

    With n objects found by K observers, f_j of them by exactly j:

    ========== ===============================================================
    chao       n + (K-1)/K f_1^2 / (2 f_2), or f_1 (f_1 - 1) / 2 when f_2 = 0
    jackknife1 n + (K-1)/K f_1
    jackknife2 n + (2K-3)/K f_1 - (K-2)^2 / (K (K-1)) f_2; no standard error
    bootstrap  n + sum_j f_j (1 - j/K)^K
    ========== ===============================================================

    ``by`` names a column, such as the plot, whose groups are estimated separately. A category
    with no objects keeps its rows, with estimates of zero.

    >>> found = [[1, 0, 0], [0, 1, 0], [0, 1, 1], [1, 1, 1]]
    >>> estimate_total(found)["estimate"].round(2).to_dict()
    {'found': 4.0, 'chao': 5.33, 'jackknife1': 5.33, 'jackknife2': 5.83, 'bootstrap': 4.63}
    """
    if by is None:
        return _estimates(found_only(histories).to_numpy())
    if not isinstance(histories, pd.DataFrame) or by not in histories.columns:
        raise InputError(f"by={by!r} must name a column of the histories table.")
    groups = histories[by]
    if groups.isna().any():
        raise InputError(f"Column '{by}' is blank in row {groups.index[groups.isna()][0]}.")
    matrix = as_histories(histories.drop(columns=by)).to_numpy()
    keep = matrix.any(axis=1)
    tables = {
        group: _estimates(matrix[keep & (groups == group).to_numpy()])
        for group in groups.astype("category").cat.categories
    }
    if not tables:
        raise InputError("The histories table has no rows.")
    return pd.concat(tables, names=[by])


def accumulation(histories: Histories) -> pd.DataFrame:
    """Objects found by a team of k observers: mean and sd over all such teams.

    An object found by j of K observers escapes a team with probability C(K-j, k) / C(K, k).
    The sd is exact too, from the chance that two objects both escape.

    >>> accumulation([[1, 0], [1, 1], [1, 0]])["found"].round(6).tolist()
    [2.0, 3.0]
    """
    matrix = found_only(histories).to_numpy()
    observers = matrix.shape[1]
    finders = np.arange(observers + 1)
    objects = np.bincount(matrix.sum(axis=1), minlength=observers + 1)
    pairs = _pairs_by_finders(matrix)
    rows = []
    for team in finders[1:]:
        escapes = hypergeom.pmf(0, observers, finders, team)
        missed = objects @ escapes
        rows.append((len(matrix) - missed, np.sqrt(max(pairs @ escapes - missed**2, 0.0))))
    return pd.DataFrame(rows, pd.Index(finders[1:], name="observers"), ["found", "sd"])


def _estimates(matrix: Matrix) -> pd.DataFrame:
    found, k = matrix.shape
    finders = matrix.sum(axis=1)
    once, twice = int((finders == 1).sum()), int((finders == 2).sum())
    shrink = (k - 1) / k

    # vegan subtracts f_1 / K where the variance of the pseudo-values has f_1^2 / K. Published
    # standard errors come from vegan, and its form is the more cautious, so it is kept.
    sole_finds = matrix[finders == 1].sum(axis=0)
    jackknife_variance = shrink * (sole_finds @ sole_finds - once / k)
    second_jackknife = found + once * (2 * k - 3) / k - twice * (k - 2) ** 2 / (k * (k - 1))

    # The bootstrap draws K observers with replacement, and so misses some of the objects found.
    escapes = (1 - np.arange(k + 1) / k) ** k
    missed = escapes[finders].sum()
    rows = {
        "found": (found, np.nan),
        "chao": _chao(found, once, twice, shrink),
        "jackknife1": (found + shrink * once, jackknife_variance),
        "jackknife2": (second_jackknife, np.nan),
        "bootstrap": (found + missed, _pairs_by_finders(matrix) @ escapes - missed**2),
    }
    estimate, variance = np.array(list(rows.values())).T
    return pd.DataFrame(
        {"estimate": estimate, "se": np.sqrt(np.maximum(variance, 0))},
        index=pd.Index(list(rows), name="estimator"),
    )


def _chao(found: int, once: int, twice: int, shrink: float) -> tuple[float, float]:
    """Chao's estimate and its variance."""
    if once == 0:
        return found, 0.0
    if twice:
        ratio = once / twice
        variance = twice * (shrink * ratio**2 / 2 + shrink**2 * (ratio**3 + ratio**4 / 4))
        return found + shrink * once * ratio / 2, variance
    missed = shrink * once * (once - 1) / 2
    spread = once * (2 * once - 1) ** 2 - once**4 / (found + missed)
    return found + missed, missed + shrink**2 * spread / 4


def _pairs_by_finders(matrix: Matrix) -> NDArray[np.float64]:
    """Count ordered pairs of objects by how many observers found either of the two."""
    observers = matrix.shape[1]
    pairs = np.zeros(observers + 1)
    patterns, repeats = np.unique(matrix, axis=0, return_counts=True)
    for pattern, count in zip(patterns, repeats, strict=True):
        either = (patterns | pattern).sum(axis=1)
        pairs += count * np.bincount(either, repeats, minlength=observers + 1)
    return pairs
