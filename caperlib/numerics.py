"""Pieces that several kernels share.

Visits arrive sorted by unit: unit ``i`` owns the visits ``start[i]`` to ``start[i + 1] - 1``.
"""

import inspect
import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from caperlib.sources import source_digest

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
# log(2) in two parts, the first short enough that its multiples are exact.
_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LN2_LOW = float(Decimal(2).ln() - Decimal(_LN2_HIGH))
_TAYLOR = np.array([1 / math.factorial(power) for power in range(14)])


def compiled(function: Callable[..., Any], *, nogil: bool = True, **options: Any) -> Any:
    """Compile with Numba, cached on disk. Without the GIL, chains can run side by side.

    Numba watches only a function's own file, yet compiles into it the functions that it calls.
    So the cache goes in a folder named after all the source that the module imports.
    """
    digest, chosen = source_digest(function.__module__), numba.config.CACHE_DIR
    if digest:
        home = chosen or Path(inspect.getfile(function)).with_name("__pycache__")
        numba.config.CACHE_DIR = str(Path(home, digest))
    try:
        # NumPy's error model turns 1/0 into inf, not an error.
        return numba.njit(cache=bool(digest), nogil=nogil, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = chosen


@compiled
def expit(x: float) -> float:
    """The inverse logit."""
    return 1.0 / (1.0 + math.exp(-x))


@compiled
def log_expit(x: float) -> float:
    """The log of the inverse logit, accurate in both tails."""
    return min(x, 0.0) - math.log1p(math.exp(-abs(x)))


@compiled
def mix_in_absence(logit_present: float, loglik: float, all_zero: bool) -> tuple[float, float]:
    """Mix a unit's log-likelihood if present with the chance that it is empty.

    Returns the mixed log-likelihood and the probability of presence given the data.
    """
    present = log_expit(logit_present) + loglik
    if not all_zero:
        return present, 1.0
    log_odds = logit_present + loglik
    return log_expit(-logit_present) - log_expit(-log_odds), expit(log_odds)


@partial(compiled, fastmath={"contract"})  # a product and a sum in one step
def decay(x: Floats) -> Floats:
    """``exp(-abs(x))`` to two units in the last place, and 0 beyond 708.

    Unlike the C library's function, this takes several numbers at a time.
    """
    result, powers = np.empty(len(x)), np.empty(len(x), np.int64)
    for i in range(len(x)):
        size = abs(x[i])
        halvings = np.rint(size * (1 / math.log(2))) if size < 708 else 1023.0
        rest = 0.0 if size >= 708 else (halvings * _LN2_HIGH - size) + halvings * _LN2_LOW
        square, even, odd = rest * rest, 0.0, 0.0
        for power in range(12, -1, -2):
            even, odd = even * square + _TAYLOR[power], odd * square + _TAYLOR[power + 1]
        total = even + odd * rest
        result[i], powers[i] = total, (1023 - np.int64(np.int32(halvings))) << 52
    scales = powers.view(np.float64)
    for i in range(len(x)):
        result[i] *= scales[i]
    return result


def draw_counts(
    rng: np.random.Generator, mean: Floats, size: Any = None, zero_share: Any = 0.0
) -> Ints:
    """Poisson numbers; negative binomial given ``size``; set to zero with chance ``zero_share``."""
    if size is not None:
        mean = mean * rng.gamma(size, 1 / size, mean.shape)
    # A vague prior can ask for more than NumPy's generator can give.
    return rng.poisson(np.minimum(mean, 1e15)) * (rng.random(mean.shape) >= zero_share)
