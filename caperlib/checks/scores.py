"""How well a model predicts sites that it has not seen."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from caperlib.core.model import RESPONSE, Model
from caperlib.data.columns import codes_of, find_column, label, listing
from caperlib.errors import CaperlibWarning, InputError
from caperlib.inference import compat
from caperlib.inference.estimates import Estimates

MAX_PARETO_K = 0.7


@dataclass(frozen=True)
class Score:
    """Expected log predictive density (elpd): higher is better.

    ``by_site`` has a column ``elpd``, and ``pareto_k`` or ``fold``.
    """

    method: str
    by_site: pd.DataFrame
    warnings: list[str] = field(default_factory=list)

    @property
    def elpd(self) -> float:
        """The sum over sites."""
        return float(self.by_site["elpd"].sum())

    @property
    def se(self) -> float:
        """Its standard error."""
        return standard_error(self.by_site["elpd"].to_numpy())

    def __repr__(self) -> str:
        line = (
            f"{self.method}, {len(self.by_site):,} sites: elpd {self.elpd:.1f} (se {self.se:.1f})"
        )
        return "\n".join([line, *(f"Warning: {message}" for message in self.warnings)])


def standard_error(contributions: np.ndarray) -> float:
    """The standard error of a sum of independent contributions."""
    return float(np.sqrt(len(contributions) * np.var(contributions, ddof=1)))


def loo(fit: Any) -> Score:
    """Leave one site out, by ``az.loo``: Pareto-smoothed importance sampling, with no refit.

    A site leaves with all its visits and seasons, since they share its hidden state.
    """
    return _by_arviz(compat.groups(fit.with_log_likelihood()))


def leave_one_out(loglik: np.ndarray, labels: pd.Index) -> Score:
    """The same from a log-likelihood with a row for each of ``labels`` and a column per draw."""
    group = compat.dataset(
        {RESPONSE: (("chain", "draw", "site"), loglik.T[None])}, {"site": labels.rename("site")}
    )
    return _by_arviz({"posterior": group, "log_likelihood": group}, reff=1.0)


def _by_arviz(groups: dict[str, Any], **options: Any) -> Score:
    loglik = groups["log_likelihood"][RESPONSE]
    by_site = pd.DataFrame({"elpd": loglik[0, 0], "pareto_k": 0.0}, loglik.indexes["site"])
    # A likelihood that is the same in every draw has no tail to fit, and needs no weights.
    if (varies := np.ptp(loglik.values, axis=(0, 1)) >= 1e-12).any():
        groups["log_likelihood"] = groups["log_likelihood"].isel(site=varies)
        results = compat.pointwise_loo(compat.inference_data(**groups), **options)
        by_site.loc[varies] = np.column_stack(results)
    messages = []
    if len(unreliable := by_site.index[~(by_site["pareto_k"] <= MAX_PARETO_K)]):
        messages.append(
            f"LOO is unreliable for {len(unreliable)} of the sites ({listing(unreliable, 3)}; "
            f"Pareto k over {MAX_PARETO_K}), as is usual with effects by site or visit. "
            "Use K-fold instead."
        )
        warnings.warn(messages[0], CaperlibWarning, stacklevel=5)
    return Score("LOO", by_site, messages)


def kfold(
    fit: Estimates, folds: int = 10, *, group: Any = None, seed: int = 0, **options: Any
) -> Score:
    """Refit ``folds`` times, each time without some sites, and score those sites.

    Args:
        fit: Says which model, and whether to refit by NUTS or maximum likelihood.
        folds: The number of folds.
        group: Keeps sites together: a column that the model uses, or a mapping from site to group.
        seed: For the folds and the refits. The same seed gives every model the same folds.
        options: Passed to ``model.fit``; a refit by maximum likelihood takes ``nodes``, by
            default those of ``fit``.
    """
    fold = assign_folds(site_groups(fit.model, group), folds, seed)
    return score_folds(fit, fold, seed, options)


def score_folds(fit: Any, fold: np.ndarray, seed: int, options: dict[str, Any]) -> Score:
    """Cross-validate with a given fold for each site."""
    model = fit.model
    if fit.method == "ml" and (unknown := set(options) - {"nodes"}):
        raise InputError(f"A refit by maximum likelihood takes nodes, not {listing(unknown)}.")
    if lost := set(getattr(fit, "additions", ())) - set(model.additions):
        raise InputError(f"Refits would lack {listing(sorted(lost), 5)}: add them to model.pymc.")
    elpd, messages = np.empty(len(fold)), []
    for k in np.unique(fold):
        held = [site for site, own in zip(model.sites, fold, strict=True) if own == k]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CaperlibWarning)
            if fit.method == "ml":
                refit = model.fit_ml(holdout=held, nodes=options.get("nodes", fit.nodes))
                theta = _at_estimates(refit, seed)
            else:
                refit = model.fit(seed + int(k), holdout=held, **{"progress": False, **options})
                theta = refit.theta
        # With no likelihood of their own, the held-out sites' random effects follow their prior.
        loglik = np.array([model.site_log_likelihood(row)[fold == k] for row in theta])
        elpd[fold == k] = logsumexp(loglik, axis=0) - np.log(len(theta))
        messages += [f"Fold {k + 1}: {m}" for m in refit.warnings if m not in fit.warnings]
    for message in messages:
        warnings.warn(message, CaperlibWarning, stacklevel=3)
    by_site = pd.DataFrame({"elpd": elpd, "fold": fold + 1}, pd.Index(model.sites, name="site"))
    return Score(f"{len(np.unique(fold))}-fold", by_site, messages)


def _at_estimates(fit: Any, seed: int) -> np.ndarray:
    """``theta`` at the maximum; with a random term, for many draws of the effects."""
    if fit.levels is None:
        return fit.point[None]
    theta, rng = np.tile(fit.point, (1000, 1)), np.random.default_rng(seed)
    mode, width = fit.levels[:, :2].T
    theta[:, -len(mode) :] = rng.normal(mode, width, (len(theta), len(mode)))
    return theta


def assign_folds(groups: Sequence[Any], folds: int, seed: int) -> np.ndarray:
    """A fold, from 0, for each element; equal ``groups`` share one."""
    codes, distinct = pd.factorize(pd.Series(list(groups), dtype=object))
    if not 2 <= folds <= len(distinct):
        raise InputError(f"folds must be from 2 to the number of groups, {len(distinct)}.")
    return (np.random.default_rng(seed).permutation(len(distinct)) % folds)[codes]


def site_groups(model: Model, group: Any) -> list[Any]:
    """Each site's group: itself, its value of a column, or its entry in a mapping or Series."""
    if group is None:
        return model.sites
    if isinstance(group, str):
        rows = [part for part in model.parts.values() if part.site is not None]
        columns = dict.fromkeys(column for part in rows for column in part.rows.columns)
        column = find_column(columns, group, "to group by; or pass a mapping from site to group")
        part = next(part for part in rows if column in part.rows)
        by_site = part.rows[column].groupby(part.site)
        if (by_site.nunique() > 1).any():
            raise InputError(f"'{column}' varies within a site, so it cannot group sites.")
        return list(by_site.first())
    pairs = dict(group.items())
    codes = codes_of(pd.Series(model.sites, dtype=object), pairs)
    if (codes < 0).any():
        raise InputError(f"Site '{label(model.sites[codes.argmin()])}' has no group.")
    values = list(pairs.values())
    return [values[code] for code in codes]
