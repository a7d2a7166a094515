"""Surveys with a known truth."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from caperlib.errors import InputError
from caperlib.hypotheses.histories import require_whole
from caperlib.hypotheses.parameters import Parameters
from caperlib.numerics import Floats


class SimulatedSurvey(NamedTuple):
    """``table`` has a row for each visit; ``states`` holds the truth, site by season."""

    table: pd.DataFrame
    states: pd.DataFrame


def simulate(
    *,
    sites: int,
    seasons: Sequence[Hashable],
    visits: int,
    initial: ArrayLike,
    transition: ArrayLike,
    detection: ArrayLike,
    seed: int | None = None,
) -> SimulatedSurvey:
    """Simulate a survey of two or more states, with the columns site, season and recorded.

    ``initial[s]`` is the chance of starting in state s, ``transition[r][s]`` of moving from r to s,
    and ``detection[s][o]`` of recording o on a visit to a site in state s. For yearly values,
    give a list of matrices.

    >>> survey = simulate(
    ...     sites=20, seasons=range(2020, 2023), visits=4, initial=[0.4, 0.6],
    ...     transition=[[0.8, 0.2], [0.1, 0.9]], detection=[[1, 0], [0.5, 0.5]], seed=1,
    ... )
    >>> survey.table.shape, survey.states.shape
    ((240, 3), (20, 3))
    """
    sites = require_whole(sites, "sites", 1)
    visits = require_whole(visits, "visits", 1)
    if np.ndim(seasons) != 1 or len(seasons) < 2 or len(set(seasons)) < len(seasons):  # type: ignore[arg-type]
        raise InputError(f"seasons must list at least two different labels, not {seasons!r}.")
    count, steps = np.size(initial), len(seasons) - 1
    parameters = Parameters(
        _chances(initial, "initial", (count,)),
        _chances(transition, "transition", (steps, count, count)),
        _chances(detection, "detection", (steps + 1, count, count)),
    )
    if np.triu(parameters.detection, 1).any():
        raise InputError("detection must be 0 above its diagonal: no visit overstates the state.")
    rng = np.random.default_rng(seed)
    states, records = parameters.draw_survey(0, np.full((sites, steps + 1), visits), rng)
    recorded = np.repeat(np.resize(np.arange(count), records.size), records.ravel())
    in_any_order = rng.permuted(recorded.reshape(states.size, -1), axis=1)
    labels = pd.RangeIndex(1, len(states) + 1, name="site"), pd.Index(seasons, name="season")
    units = pd.MultiIndex.from_product(labels).repeat(visits)
    table = pd.DataFrame({"recorded": in_any_order.ravel()}, units).reset_index()
    return SimulatedSurvey(table, pd.DataFrame(states, *labels))


def _chances(values: ArrayLike, name: str, shape: tuple[int, ...]) -> Floats:
    try:
        chances = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers in rows of equal length.") from None
    if chances.shape not in (shape, shape[-2:]):
        wanted = " or ".join(map(str, dict.fromkeys([shape[-2:], shape])))
        raise InputError(f"{name} must have the shape {wanted}, not {chances.shape}.")
    totals = chances.sum(axis=-1, keepdims=True)
    if (chances < 0).any() or not np.allclose(totals, 1):
        raise InputError(f"Each row of {name} must hold probabilities that add up to 1.")
    return np.broadcast_to(chances / totals, (1, *shape))
