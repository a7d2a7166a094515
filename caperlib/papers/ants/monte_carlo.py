"""Monte Carlo errors for comparing our draws with the supplement's. Arrays are chain by draw."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from caperlib.inference import compat

# R's optim stops once the objective changes by less than this share of its value.
RELTOL = float(np.sqrt(np.finfo(float).eps))


def stopping_error(se: float, nll: float) -> float:
    """How far from its optimum R's optim may leave an estimate whose standard error is ``se``.

    A step of d from the optimum raises the negative log-likelihood by (d / se)^2 / 2.
    """
    return se * float(np.sqrt(2 * RELTOL * nll))


def estimate(draws: ArrayLike, statistic: str, their_ess: float) -> tuple[float, dict[str, float]]:
    """The ``"mean"`` or ``"sd"``, with its error here and in a run whose ESS is ``their_ess``."""
    values = np.asarray(draws, dtype=float)
    value, terms = values.mean(), values
    if statistic == "sd":
        # To first order the sd is the mean of these, which allows for a skewed, discrete total.
        value = values.std()
        terms = (values - values.mean()) ** 2 / (2 * value)
    ours = np.asarray(compat.arviz().mcse(terms)).item()
    return float(value), {"mc_error": ours, "their_mc_error": terms.std() / np.sqrt(their_ess)}


def correlation_draws(draws: ArrayLike, other: ArrayLike) -> NDArray[np.float64]:
    """Draws whose mean is the correlation of ``other`` with the posterior means of the last axis.

    They are its linear approximation, so they have its Monte Carlo error.
    """
    values, fixed = np.asarray(draws, dtype=float), np.asarray(other, dtype=float)
    means = values.mean(axis=(0, 1))
    x, y = means - means.mean(), fixed - fixed.mean()
    correlation = np.corrcoef(x, y)[0, 1]
    slope = y / np.sqrt((x @ x) * (y @ y)) - correlation * x / (x @ x)
    return correlation + (values - means) @ slope
