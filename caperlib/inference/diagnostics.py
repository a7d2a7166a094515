"""Convergence diagnostics, and what they mean in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from caperlib.data.columns import listing
from caperlib.inference import compat

MAX_R_HAT = 1.01
MIN_ESS = 400


def diagnose(draws: Any) -> pd.DataFrame:
    """Mean, sd, rank-normalised R-hat, and bulk and tail ESS of every quantity, one per row.

    ``draws`` is what :func:`caperlib.sample` returns, an xarray object with ``chain`` and ``draw``
    dimensions, or a mapping from names to arrays with those two axes first.

    >>> independent = np.random.default_rng(1).normal(size=(4, 1000))
    >>> bool(diagnose({"x": independent}).loc["x", "r_hat"] < 1.01)
    True
    """
    import xarray as xr

    if hasattr(draws, "posterior"):
        draws = compat.group(draws, "posterior")
    if isinstance(draws, xr.DataArray):
        draws = {draws.name or "value": draws}
    columns = {}
    for name, values in draws.items():
        if isinstance(values, xr.DataArray):
            values = values.transpose("chain", "draw", ...)
            labels = [values[dim].values for dim in values.dims[2:]]
        else:
            labels = [np.arange(size) for size in np.shape(values)[2:]]
        array = np.asarray(values, dtype=float)
        for index in np.ndindex(array.shape[2:]):
            where = ", ".join(str(own[i]) for own, i in zip(labels, index, strict=True))
            columns[f"{name}[{where}]" if index else str(name)] = array[:, :, *index]
    stacked = np.stack(list(columns.values()), axis=-1)
    dataset, az = xr.Dataset({"x": (("chain", "draw", "quantity"), stacked)}), compat.arviz()
    with np.errstate(all="ignore"), compat.arviz_without_numba():
        return pd.DataFrame(
            {
                "mean": stacked.mean(axis=(0, 1)),
                "sd": stacked.std(axis=(0, 1), ddof=1),
                "r_hat": az.rhat(dataset)["x"].values if len(stacked) > 1 else np.nan,
                "ess_bulk": az.ess(dataset, method="bulk")["x"].values,
                "ess_tail": az.ess(dataset, method="tail", prob=(0.05, 0.95))["x"].values,
            },
            index=list(columns),
        )


def divergences(idata: Any) -> int:
    """How many draws ended in a divergence."""
    return int(compat.group(idata, "sample_stats")["diverging"].sum())


def convergence_warnings(diagnostics: pd.DataFrame, divergent: int) -> list[str]:
    """What is wrong with a run, if anything, and what to try."""
    messages = []
    r_hat = diagnostics["r_hat"].sort_values(ascending=False)
    if (r_hat > MAX_R_HAT).any():
        messages.append(
            f"The chains disagree about {listing(r_hat.index[r_hat > MAX_R_HAT], 3)}: R-hat "
            f"reaches {r_hat.max():.3f} and should be at most {MAX_R_HAT}. Do not rely on the "
            "estimates yet; run longer (tune, draws) or simplify the model."
        )
    ess = diagnostics["ess_bulk"].fillna(0).sort_values()
    if (ess < MIN_ESS).any():
        messages.append(
            f"The draws of {listing(ess.index[ess < MIN_ESS], 3)} are worth as few as "
            f"{ess.min():.0f} independent ones (ESS); {MIN_ESS} are needed for steady intervals. "
            "Ask for more draws."
        )
    if divergent:
        messages.append(
            f"{divergent} draws ended in a divergence, so the sampler may have missed part of the "
            "posterior. Try target_accept=0.95, tighter priors or fewer random terms."
        )
    return messages
