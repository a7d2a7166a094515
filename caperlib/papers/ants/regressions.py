"""The supplement's exploratory regressions. They describe found objects only, and give no total."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from caperlib.numerics import Floats


def quasi_binomial(objects: pd.DataFrame, terms: Sequence[str], observers: int) -> Any:
    """Regress the ``finders`` column on ``terms``, with variance phi K p (1 - p).

    Returns a statsmodels result; ``scale`` is phi, the Pearson statistic per degree of freedom.

    >>> round(float(quasi_binomial(pd.DataFrame({"finders": [1, 1, 7, 7]}), [], 8).scale), 2)
    6.0
    """
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    model = GLM.from_formula(
        " + ".join(["share ~ 1", *terms]),
        objects.assign(share=objects["finders"] / observers),
        family=Binomial(),
        var_weights=np.full(len(objects), observers),
    )
    return model.fit(scale="X2", use_t=True)


def deviance_table(objects: pd.DataFrame, terms: Sequence[str], observers: int) -> pd.DataFrame:
    """Add ``terms`` one by one, and test each by F = (drop in deviance / df) / phi."""
    fits = [quasi_binomial(objects, terms[:used], observers) for used in range(len(terms) + 1)]
    left = pd.DataFrame(
        [(fit.df_resid, fit.deviance) for fit in fits], ["(null)", *terms], ["df", "deviance"]
    )
    table = (-left.diff()).join(left.add_prefix("residual "))
    table["F"] = table["deviance"] / table["df"] / fits[-1].scale
    table["P"] = stats.f.sf(table["F"], table["df"], fits[-1].df_resid)
    return table.rename_axis("term")


@dataclass(frozen=True)
class ObserverEffects:
    """A logistic regression whose coefficients vary among observers; all on the logit scale."""

    coefficients: Floats
    sd: Floats
    by_observer: Floats
    loglik: float
    aic: float


def observer_effects(
    histories: ArrayLike, fixed: ArrayLike | None = None, varying: ArrayLike | None = None
) -> ObserverEffects:
    """Fit logit p_ik = x_i b + z_i u_k, u_k ~ Normal(0, S), by Laplace's method, as lme4 does.

    x and z each hold an intercept, then the columns of ``fixed`` and of ``varying``.

    >>> fit = observer_effects([[1, 0], [1, 0], [1, 1], [0, 0]] * 10)
    >>> fit.by_observer.round(1).tolist()
    [[1.0], [-1.0]]
    """
    y = np.asarray(histories, dtype=float)
    x, z = (
        np.column_stack([np.ones(len(y))] + ([] if columns is None else [np.asarray(columns)]))
        for columns in (fixed, varying)
    )
    lower = np.tril_indices(z.shape[1])

    def unpack(parameters: Floats) -> tuple[Floats, Floats]:
        root = np.zeros((z.shape[1], z.shape[1]))
        root[lower] = parameters[x.shape[1] :]
        return parameters[: x.shape[1]], root

    def objective(parameters: Floats) -> float:
        coefficients, root = unpack(parameters)
        return -_laplace(y, x @ coefficients, z @ root)[0]

    start = np.r_[np.zeros(x.shape[1]), 0.3 * np.eye(z.shape[1])[lower]]
    best = minimize(objective, start, method="L-BFGS-B", options={"ftol": 1e-12})
    coefficients, root = unpack(best.x)
    loglik, modes = _laplace(y, x @ coefficients, z @ root)
    sd = np.linalg.norm(root, axis=1)
    return ObserverEffects(coefficients, sd, modes @ root.T, loglik, 2 * (len(start) - loglik))


def _laplace(y: Floats, offset: Floats, z: Floats) -> tuple[float, Floats]:
    """Integrate out standard-normal effects; return the log-likelihood and their modes."""
    modes = np.zeros((y.shape[1], z.shape[1]))
    for _ in range(200):
        eta = offset[:, None] + z @ modes.T
        p = expit(eta)
        curvature = (z.T * (p * (1 - p)).T[:, None, :]) @ z + np.eye(z.shape[1])
        step = np.linalg.solve(curvature, ((y - p).T @ z - modes)[..., None])[..., 0]
        if np.abs(step).max() < 1e-10:
            break
        modes += step / max(1.0, np.abs(z @ step.T).max())  # a long Newton step can overshoot
    joint = log_expit((2 * y - 1) * eta).sum() - (modes**2).sum() / 2
    return float(joint - np.linalg.slogdet(curvature)[1].sum() / 2), modes
