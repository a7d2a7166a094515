"""From arrays as a PyMC user holds them to the long layout that kernels take."""

import math
from typing import Any, NamedTuple

import numpy as np

from caperlib.core.likelihood import Likelihood
from caperlib.errors import InputError


class Layout(NamedTuple):
    """Where the visits that were made lie in an array of responses.

    Attributes:
        sites: The shape of the sites.
        seasons: The number of seasons.
        cells: The position of each visit in the flattened responses, sorted by unit.
        unit: The unit of each visit.
    """

    sites: tuple[int, ...]
    seasons: int
    cells: np.ndarray
    unit: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """Where each unit's visits begin."""
        return np.searchsorted(self.unit, np.arange(math.prod(self.sites) * self.seasons + 1))


def full_shape(per: str | int, responses: Any, sites: Any, seasons: Any) -> tuple[Any, ...]:
    """The shape that a parameter broadcasts to. Lengths may be numbers or PyTensor variables."""
    if per == "visit":
        return tuple(responses)
    return tuple(sites) if per == "site" else (*sites, seasons - 1 if per == "step" else per)


def lay_out(
    likelihood: Likelihood, shape: tuple[int, ...], surveyed: np.ndarray, *index: np.ndarray
) -> Layout:
    """The layout of an array by site, season and visit, or of a vector with an ``index``.

    ``index`` holds each response's site and season, then the numbers of sites and of seasons.
    """
    cells = np.flatnonzero(np.broadcast_to(surveyed, shape))
    if not index:
        sites, seasons = (shape[:-2], shape[-2]) if likelihood.seasonal else (shape[:-1], 1)
        return Layout(sites, seasons, cells, cells // shape[-1])
    site, season, (count, seasons) = index
    if site.shape != shape:
        raise InputError(f"There are {len(site):,} values of site, for responses of shape {shape}.")
    if ((site < 0) | (site >= count) | (season < 0) | (season >= seasons)).any():
        raise InputError(
            f"site must hold positions from 0 to {count - 1}, and season from 0 to {seasons - 1}."
        )
    unit = (site * seasons + season)[cells]
    order = np.argsort(unit, kind="stable")
    return Layout((int(count),), int(seasons), cells[order], unit[order])
