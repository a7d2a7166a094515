"""Summaries of the sensitivity study, and the bias that mean and variance predict."""

from typing import Any

import numpy as np
import pandas as pd

from caperlib.papers.pyrenees.sensitivity import World
from caperlib.papers.pyrenees.totals import change

LEVEL = ["abundance", "delta2", "twice"]


def with_truth(replicates: pd.DataFrame, world: World) -> pd.DataFrame:
    """Add the true total in the first period, the true change, and the true mean detection."""
    return replicates.assign(
        true_total=float(world.totals.sel(period=1)),
        true_change=float(change(world.totals)),
        true_detection=world.detection.mean(),
    )


def by_level(replicates: pd.DataFrame) -> pd.DataFrame:
    """Average the replicates of each level, the unconverged included; needs ``with_truth``.

    ``over_truth`` is for the whole range and ``over_present`` for the leks that were counted.
    ``over_sound`` compares with the surveys of the same experiment that had no flaw.
    """
    rows = replicates[replicates["status"] != "failed"]
    truth = rows["true_total"]
    rows = rows.assign(
        over_truth=rows["median"] / truth,
        over_present=rows["estimated"] / rows["present"],
        covered=truth.between(rows["low"], rows["high"]),
        flagged=rows["p_value"] < 0.05,
    )
    averaged = ["median", "mean", "over_truth", "over_present", "detection", "change"]
    levels = rows.groupby(LEVEL, sort=False).agg(
        replicates=("median", "size"),
        sd=("median", "std"),
        **{name: (name, "mean") for name in averaged},
        covered=("covered", "sum"),
        flagged=("flagged", "sum"),
    )
    sound = levels.reset_index().query("delta2 == 0 and twice == 0").set_index("abundance")
    baseline = sound["median"].reindex(levels.index.get_level_values("abundance"))
    return levels.assign(over_sound=levels["median"] / baseline.to_numpy())


def variation(delta2: Any, mean: float = 0.6) -> Any:
    """The coefficient of variation of detection: ``sqrt(delta2 (1 - mean) / mean)``.

    >>> round(float(variation(0.1)), 3)
    0.258
    """
    return np.sqrt(delta2 * (1 - mean) / mean)


def curve_ratio(x: Any, estimates: Any, degree: int, at: float) -> tuple[float, float]:
    """Fit a polynomial f to the estimates; return f(at) / f(0) and its standard error.

    The error allows a different variance at each level of ``x``.

    >>> [round(value, 2) for value in curve_ratio([0, 0, 1, 1], [10, 10, 14, 16], 1, at=1)]
    [1.5, 0.1]
    """
    x, estimates = np.asarray(x, dtype=float), np.asarray(estimates, dtype=float)
    top, bottom = np.vander([at, 0], degree + 1) @ np.linalg.pinv(np.vander(x, degree + 1))
    ratio = (top @ estimates) / (bottom @ estimates)
    slopes = (top - ratio * bottom) / (bottom @ estimates)
    variances = pd.Series(estimates).groupby(x).transform("var").to_numpy()
    return float(ratio), float(np.sqrt(slopes**2 @ variances))


def inflation(p: float, *, delta2: Any = 0.0, twice: Any = 0.0, companions: Any = 0.0) -> Any:
    r"""Estimated over true abundance, for a binomial model that matches mean and variance.

    The model reads the variance of a site's repeat counts, over their mean, as :math:`1 - p`.
    With a share :math:`h` counted ``twice`` that ratio is really

    .. math:: (1 + h)(1 - p)(1 + c \delta^2) + h (1 - h) / (1 + h),

    where :math:`c = E[N (N - 1)] / E[N]`, the ``companions`` that an animal has on its site.
    The result is infinite where the ratio reaches one.

    >>> round(float(inflation(0.6, twice=0.1)), 2)
    1.38
    """
    missed = (1 + twice) * (1 - p) * (1 + companions * delta2) + twice * (1 - twice) / (1 + twice)
    with np.errstate(divide="ignore"):
        return p * (1 + twice) / np.maximum(1 - missed, 0.0)
