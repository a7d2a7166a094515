"""Fits that several chapters need, sampled once and kept in the cache of fits."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from caperlib.errors import warn_user
from caperlib.fit import BayesFit, Fittable
from caperlib.inference.diagnostics import convergence_warnings, diagnose, divergences
from caperlib.papers.pyrenees.counts import count_model
from caperlib.papers.pyrenees.grid import GRID_PARAMETERS, grid_model
from caperlib.papers.pyrenees.tables import Survey
from caperlib.papers.sampling import cached_sample

SAMPLER = {"draws": 1500, "tune": 400, "chains": 4, "target_accept": 0.85}


def fit_once(
    model: Fittable, seed: int, *, holdout: Sequence[Any] | None = None, **options: Any
) -> BayesFit:
    """``model.fit`` with the settings ``SAMPLER``; a fit that was made before is read back."""
    return model.fit(
        seed, keep_visit_effects=True, holdout=holdout, cache=True, **SAMPLER | options
    )


def sample_once(model: Any, seed: int, **options: Any) -> Any:
    """``cl.sample`` with the settings ``SAMPLER``; a fit that was made before is read back."""
    return cached_sample(model, seed, SAMPLER | options)


def fit_counts(counts: pd.DataFrame, seed: int, **options: Any) -> BayesFit:
    """The published count model, fitted to ``counts``."""
    return fit_once(count_model(counts), seed, **options)


def fit_grid(survey: Survey, seed: int, **options: Any) -> Any:
    """The published grid-search model; returns ArviZ's container."""
    model = grid_model(survey.searches, survey.experiment)
    # The seed differs from the count model's, because the two models' draws are paired later.
    idata = sample_once(model, seed + 1, **{"var_names": GRID_PARAMETERS} | options)
    for message in convergence_warnings(diagnose(idata), divergences(idata)):
        warn_user(message)
    return idata
