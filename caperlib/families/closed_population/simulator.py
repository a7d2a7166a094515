"""Simulate a survey for :class:`caperlib.ClosedPopulation`."""

from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from caperlib.core.model import Simulation
from caperlib.errors import InputError


def simulate(
    total: int = 200,
    occasions: int = 5,
    *,
    detection: ArrayLike = 0.3,
    heterogeneity: float = 0.0,
    large_share: float = 0.5,
    size_effect: float = 0.0,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a survey. The table lists those found; ``truth`` describes all ``total``.

    ``detection`` (one number, or one per occasion) is for a small individual with no shift. On
    the logit scale, being ``large`` adds ``size_effect`` and shifts have the sd
    ``heterogeneity``.

    >>> table, truth = simulate(total=50, occasions=3, seed=1)
    >>> bool(table["individual"].nunique() == truth["found"].sum() < truth["total"])
    True
    """
    if not all(isinstance(n, Integral) and n >= 1 for n in (total, occasions)):
        raise InputError("total and occasions must be whole numbers, 1 or more.")
    p = np.asarray(detection, dtype=float)
    if p.shape not in ((), (occasions,)) or not ((p >= 0) & (p <= 1)).all():
        raise InputError("detection must be one number, or one per occasion, from 0 to 1.")
    if not (0 <= large_share <= 1 and 0 <= heterogeneity < np.inf and np.isfinite(size_effect)):
        raise InputError(
            "large_share must be from 0 to 1, heterogeneity 0 or more, and size_effect finite."
        )
    rng = np.random.default_rng(seed)
    large, shift = rng.binomial(1, large_share, total), rng.normal(0, heterogeneity, total)
    chance = expit(logit(p) + (size_effect * large + shift)[:, None])
    y = rng.random((total, occasions)) < chance
    found = y.any(axis=1)
    who, when = np.nonzero(np.broadcast_to(found[:, None], y.shape))
    table = pd.DataFrame({"individual": who + 1, "occasion": when + 1})
    table["detected"], table["large"] = y[who, when].astype(int), large[who]
    truth = {"total": total, "found": found, "large": large, "shift": shift}
    given = {"detection": detection, "heterogeneity": heterogeneity, "size_effect": size_effect}
    return Simulation(table, truth | given | {"large_share": large_share})
