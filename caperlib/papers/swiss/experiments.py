"""One replicate of each Swiss study, as tasks for :func:`caperlib.studies.run`."""

from typing import Any

import numpy as np
import pandas as pd

from caperlib.families.spatial_capture.model import SpatialCapture
from caperlib.papers.swiss import survey

SAMPLER: dict[str, Any] = {"chains": 2, "tune": 150, "draws": 400, "target_accept": 0.8}
LONGER: dict[str, Any] = {"chains": 2, "tune": 300, "draws": 600, "target_accept": 0.95}
# These limits are looser than for a main fit, because many replicates are averaged.
MAX_R_HAT, MIN_ESS = 1.05, 100
QUANTITIES = ["total", "sex_ratio"]


def fit_replicate(model: SpatialCapture, seed: int) -> dict[str, Any]:
    """Fit briefly, and again for longer if need be; return means and 95% intervals."""
    fit = model.fit(seed, cores=1, progress=False, **SAMPLER)
    if not _converged(fit):
        fit = model.fit(seed, cores=1, progress=False, **LONGER)
    overview = model.latent(fit.thinned(1000), np.random.default_rng(seed)).overview()
    result: dict[str, Any] = {"droppings": int(model.observed.sum()), "birds": len(model.sites)}
    result["converged"] = _converged(fit)
    for name in QUANTITIES:
        mean, _, lower, upper = overview.loc[name]
        result |= {name: mean, f"{name}_lower": lower, f"{name}_upper": upper}
    return result


def dilution_replicate(case: dict[str, Any], seed: int, droppings: pd.DataFrame) -> dict[str, Any]:
    """Keep a random ``case["share"]`` of the droppings, and estimate again (section 2.4)."""
    kept = droppings.sample(frac=case["share"], random_state=np.random.default_rng(seed))
    return fit_replicate(survey.model(kept), seed)


def coverage_replicate(case: dict[str, Any], seed: int) -> dict[str, Any]:
    """Simulate a new survey, and return its estimates and its true values."""
    simulating, fitting = np.random.default_rng(seed).spawn(2)
    droppings, truth = survey.simulate(simulating)
    result = fit_replicate(survey.model(droppings), int(fitting.integers(2**31)))
    return result | {f"true_{name}": truth[name] for name in QUANTITIES}


def _converged(fit: Any) -> bool:
    r_hat, ess = fit.diagnostics["r_hat"].max(), fit.diagnostics["ess_bulk"].min()
    return bool(r_hat <= MAX_R_HAT and ess >= MIN_ESS and not fit.divergences)
