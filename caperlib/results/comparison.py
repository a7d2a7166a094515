"""Rank several fits of the same data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from caperlib.checks.scores import assign_folds, score_folds, site_groups, standard_error
from caperlib.core.model import RESPONSE
from caperlib.data.columns import listing
from caperlib.errors import InputError, warn_user
from caperlib.inference import compat
from caperlib.inference.estimates import Estimates
from caperlib.inference.sandwich import checked_c_hat


def compare(
    fits: Mapping[str, Any],
    method: str | None = None,
    *,
    folds: int = 10,
    group: Any = None,
    seed: int = 0,
    c_hat: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A table of fits, best first.

    Args:
        fits: Fits by name, all of the same visits and responses.
        method: For maximum likelihood, ``"aic"`` (the default) or ``"aicc"``, which corrects it
            for few sites. For NUTS, ``"loo"`` by site (the default) or ``"stacking"``, which adds
            weights. For either, ``"kfold"``, which refits every model on the same folds.
        folds: For K-fold, with ``group``, ``seed`` and ``options``: see :func:`caperlib.kfold`.
        c_hat: Above 1, gives QAIC or QAICc. Take it from the check of the largest model. By
            default it is that of the fits.

    Returns:
        A row for each fit. For AIC it has ``parameters``, ``loglik``, the criterion under its own
        name (such as ``qaicc``), its ``delta_`` from the best, and the Akaike ``weight``. Otherwise
        it has ``elpd``, ``se``, ``elpd_diff`` from the best with ``se_diff``, and whether to be
        wary (``warning``); a difference within two of its standard errors is not a clear one.
        If the data do not bound some fit's abundance, a column ``unbounded`` says which.

    >>> import caperlib as cl
    >>> table, _ = cl.Occupancy.simulate(sites=300, habitat_effect=1.5, seed=1)
    >>> fits = {
    ...     f: cl.Occupancy(table, site="site", response="detected", occupancy=f).fit_ml()
    ...     for f in ["~ 1", "~ habitat"]
    ... }
    >>> compare(fits).index[0]
    '~ habitat'
    """
    by_likelihood = require_comparable(fits).method == "ml"
    allowed = ("aic", "aicc", "kfold") if by_likelihood else ("loo", "stacking", "kfold")
    method = str(method or allowed[0]).lower()
    if method not in allowed:
        hint = " For QAIC or QAICc, give c_hat." if by_likelihood and method[0] == "q" else ""
        made = "maximum likelihood" if by_likelihood else "NUTS, which finds no maximum,"
        raise InputError(
            f"Fits by {made} are compared by {' or '.join(allowed)}, not {method!r}.{hint}"
        )
    if method != "kfold" and options:
        raise InputError(f"A comparison by {method} does not take {listing(options)}.")
    if method != "kfold" and group is not None:
        raise InputError("group keeps sites together in folds, so it needs method='kfold'.")
    if method.startswith("aic"):
        table = _by_aic(fits, method, shared_c_hat(fits, c_hat))
    elif c_hat is not None:
        raise InputError(f"c_hat scales a maximum likelihood, so {method} does not take it.")
    else:
        if method == "kfold":
            fold = assign_folds(site_groups(next(iter(fits.values())).model, group), folds, seed)
            scores = {name: score_folds(fit, fold, seed, options) for name, fit in fits.items()}
        else:
            scores = {name: fit.loo() for name, fit in fits.items()}
        table = _by_elpd(scores, weigh=method == "stacking")
    if unbounded := [name for name in table.index if fits[name].unbounded]:
        table["unbounded"] = table.index.isin(unbounded)
        warn_user(
            f"Under {listing(unbounded)}, {fits[unbounded[0]].caution}. A good score does not make "
            "such a fit's numbers estimates: see its warnings, and compare the others without it."
        )
    return table


def require_comparable(fits: Mapping[str, Any]) -> Any:
    """Refuse fits of different data, or made in different ways; return the first."""
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Estimates) for f in fits.values())
    ):
        raise InputError("Give the fits by name, as in {'poisson': a, 'negbin': b}.")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.model.fingerprint() != first.model.fingerprint():
            one, other = first.model.observed.size, fit.model.observed.size
            sizes = f" ({one:,} and {other:,} responses)" if one != other else ""
            raise InputError(
                f"'{first_name}' and '{name}' were fitted to different data{sizes}, so their "
                f"scores cannot be compared. {first.model.comparison_advice}"
            )
        if fit.method != first.method:
            raise InputError("Compare fits made the same way: all by fit(), or all by fit_ml().")
        if not np.array_equal(fit.included, first.included):
            raise InputError(f"'{first_name}' and '{name}' held out different sites.")
    return first


def shared_c_hat(fits: Mapping[str, Any], c_hat: float | None) -> float:
    """The factor that was given, or else the one with which all the fits were made."""
    if c_hat is None and len(own := {fit.c_hat for fit in fits.values()}) > 1:
        raise InputError(
            f"The fits have different values of c_hat ({listing(sorted(own))}), and a comparison "
            "needs one. Give that of the largest model, as c_hat=."
        )
    return checked_c_hat(next(iter(fits.values())).c_hat if c_hat is None else c_hat)


def _by_elpd(scores: Mapping[str, Any], weigh: bool) -> pd.DataFrame:
    best = max(scores.values(), key=lambda score: score.elpd)
    rows = {
        name: {
            "elpd": score.elpd,
            "se": score.se,
            "elpd_diff": score.elpd - best.elpd,
            "se_diff": standard_error((score.by_site["elpd"] - best.by_site["elpd"]).to_numpy()),
            "warning": bool(score.warnings),
        }
        for name, score in scores.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    if weigh:
        table["weight"] = stacking(np.array([own.by_site["elpd"] for own in scores.values()]))
    return table.sort_values("elpd", ascending=False)


def stacking(elpd: np.ndarray) -> np.ndarray:
    """The weights whose mixture predicts best, by ``az.compare``; ``elpd`` is by model and site."""
    if len(elpd) == 1:
        return np.ones(1)
    # ArviZ needs draws of a log-likelihood. From draws that barely differ from the scores, it
    # computes those scores. Subtracting a constant per site changes no weight.
    jitter, models = np.linspace(-1e-6, 1e-6, 200)[None, :, None], {}
    for at, own in enumerate(np.maximum(elpd - elpd.max(axis=0), -100)):
        draws = compat.dataset({RESPONSE: (("chain", "draw", "site"), own + jitter)}, {})
        models[str(at)] = compat.inference_data(posterior=draws, log_likelihood=draws)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        weights = compat.arviz().compare(models, method="stacking")["weight"][list(models)]
    return weights.to_numpy(float) / weights.sum()


def _by_aic(fits: Mapping[str, Any], method: str, c_hat: float) -> pd.DataFrame:
    """-2 loglik / c + 2K, where K counts c if it was estimated; AICc adds 2K(K + 1)/(n - K - 1)."""
    rows = {name: (len(fit.estimate) + (c_hat > 1), fit.loglik) for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["parameters", "loglik"])
    size, sites = table["parameters"], next(iter(fits.values())).included.sum()
    score = 2 * size - 2 * table["loglik"] / c_hat
    if method == "aicc":
        if size.max() >= sites - 1:
            raise InputError(
                f"AICc needs at least two more sites than parameters, and '{size.idxmax()}' has "
                f"{size.max()} parameters for {sites}. Leave it out, or compare by 'aic'."
            )
        score += 2 * size * (size + 1) / (sites - size - 1)
    name = f"q{method}" if c_hat > 1 else method
    delta = score - score.min()
    table[name], table[f"delta_{name}"] = score, delta
    table["weight"] = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    return table.rename_axis("model").sort_values(name)
