"""Compare estimators of a total, on a real survey or on simulated ones."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from caperlib.core.identifiability import PROFILE_CUT
from caperlib.errors import CaperlibWarning
from caperlib.families.closed_population.model import ClosedPopulation
from caperlib.fit import BayesFit
from caperlib.observers import estimate_total

NAMES = {
    "chao": "Chao",
    "jackknife1": "First-order jackknife",
    "jackknife2": "Second-order jackknife",
    "bootstrap": "Bootstrap",
}
SHAPES = {"Equal objects": None, "Two groups": "two-groups", "Logit-normal": "logit-normal"}
SIMULATED_TOTAL = 250
_TYPICAL_LOGIT = -1.0


def model_free_totals(histories: pd.DataFrame) -> pd.DataFrame:
    """The non-parametric estimates, with 1.96 standard errors either side but not below n."""
    table = estimate_total(histories).loc[list(NAMES)].rename(NAMES)
    estimate, margin = table["estimate"], 1.96 * table["se"]
    lower = (estimate - margin).clip(lower=len(histories))
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": estimate + margin})


def posterior_total(draws: Any) -> dict[str, float]:
    """The mean and the central 95% interval of draws of a total."""
    lower, upper = np.quantile(draws, [0.025, 0.975])
    return {"estimate": float(np.mean(draws)), "lower": lower, "upper": upper}


def profile_interval(profile: pd.Series) -> dict[str, float]:
    """The peak of a profile log-likelihood, and the ends of its 95% interval."""
    inside = profile.index[profile > profile.max() - PROFILE_CUT]
    return {"estimate": profile.idxmax(), "lower": inside.min(), "upper": inside.max()}


def fitted_totals(fits: Mapping[str, BayesFit]) -> pd.DataFrame:
    """For each fit: its total, the p-value of its check on who found what, and its convergence."""
    rows = {
        name: posterior_total(fit.latent(4000).draws.sum(axis=1))
        | {
            "check p": fit.check().summary().set_index("statistic").at["times-detected", "p_value"],
            "R-hat": fit.diagnostics["r_hat"].max(),
            "ESS": round(fit.diagnostics["ess_bulk"].min()),
            "divergences": fit.divergences,
        }
        for name, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Model")


def heterogeneity_trial(case: Mapping[str, Any], seed: int) -> dict[str, float]:
    """Estimates from one simulated survey of 250 objects by eight equal observers.

    Logits of detection have mean -1 and standard deviation ``case["sd"]``. ``case["shape"]`` makes
    them normal, or splits them into two equally likely groups. Models use maximum likelihood.
    """
    sd, split = case["sd"], case["shape"] == "two-groups"
    table, _ = ClosedPopulation.simulate(
        SIMULATED_TOTAL, 8, detection=expit(_TYPICAL_LOGIT - sd * split),
        size_effect=2 * sd * split, heterogeneity=sd * (not split), seed=seed,
    )  # fmt: skip
    histories = table.pivot(index="individual", columns="occasion", values="detected")
    totals = {"Found": len(histories), **model_free_totals(histories)["estimate"]}
    for name, shape in SHAPES.items():
        model = ClosedPopulation(
            table, individual="individual", occasion="occasion", response="detected",
            heterogeneity=shape,
        )  # fmt: skip
        with warnings.catch_warnings():
            # Estimates on a boundary are part of what the study measures.
            warnings.simplefilter("ignore", CaperlibWarning)
            estimate = model.fit_ml().estimate
        totals[name] = model.size * expit(model.parameters.predictors(estimate)["inclusion"][0])
    return totals
