r"""The likelihood with one random term integrated out, by adaptive Gauss-Hermite quadrature.

A level contributes :math:`\int e^{h(u)} du`, where :math:`h` is its sites' log-likelihood plus the
log density of its effect. The nodes are centred on the mode of :math:`h` and scaled by its
curvature there, so that one node gives Laplace's approximation.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from caperlib.core.model import Model
from caperlib.data.columns import listing
from caperlib.errors import InputError

_USE_NUTS = "Fit by NUTS instead: fit(), or --method bayes."
_LOG_SD_LIMITS = (-12.0, 6.0)
_ROUGH = 0.5  # one unit of AIC


def as_theta(estimate: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """All of a model's parameters, along the last axis, from what is estimated and the effects."""
    sd = np.exp(estimate[..., -1:].clip(*_LOG_SD_LIMITS))
    return np.concatenate([estimate[..., :-1], sd, effects], axis=-1)


class Marginal:
    """A function of the coefficients and then the log of the standard deviation."""

    def __init__(self, model: Model, included: np.ndarray | None, nodes: int) -> None:
        if not isinstance(nodes, int | np.integer) or not 1 <= nodes <= 100:
            raise InputError(f"nodes must be a whole number from 1 to 100, not {nodes!r}.")
        self.model, self.level = model, _level_of_sites(model)
        self.term = model.parameters.random[0]
        self.counted = np.ones(len(model.sites), bool) if included is None else included
        self.modes = np.zeros(len(self.term.grouping.levels))
        self.nodes, weights = np.polynomial.hermite_e.hermegauss(nodes)
        self.log_weights = np.log(weights / weights.sum()) + self.nodes**2 / 2

    def __call__(self, estimate: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient, which allows for the movement of the nodes."""
        mode, width = self.effects(estimate)
        sd = as_theta(estimate, mode)[self.term.sd]
        points = mode + width * self.nodes[:, None]
        values, gradients, by_row = zip(*(self._h(estimate, u) for u in points), strict=True)
        logs = np.array(values) + self.log_weights[:, None]
        total = logsumexp(logs, axis=0)
        share = np.exp(logs - total)

        step = 1e-3 * min(sd, 1.0)
        _, near, near_rows = zip(
            *(self._h(estimate, mode + k * step) for k in (-1, 0, 1)), strict=True
        )
        # The derivatives of the result in the curvature at the mode, and in the gradient there.
        by_curvature = (
            (1 / width + (share * gradients * self.nodes[:, None]).sum(axis=0)) * width**3 / 2
        )
        third = (near[0] - 2 * near[1] + near[2]) / step**2
        by_gradient = ((share * gradients).sum(axis=0) + by_curvature * third) * width**2
        first, second = by_gradient / (2 * step), by_curvature / step**2
        weights = [*share, second - first, -2 * second, second + first]
        rows: dict[str, Any] = {
            name: sum(
                weight[self.level[part.site]] * own[name]
                for weight, own in zip(weights, by_row + near_rows, strict=True)
            )
            for name, part in self.model.parts.items()
        }
        gradient = self.model.parameters.gradient(rows)[: len(estimate)]
        spread = (share * points**2).sum(axis=0) + 2 * (by_gradient * mode + by_curvature)
        gradient[-1] = (spread / sd**2 - 1).sum()
        return float((total + np.log(width)).sum()), gradient

    def by_level(self, estimate: np.ndarray) -> np.ndarray:
        """Each level's share of the log-likelihood."""
        mode, width = self.effects(estimate)
        values = np.array([self._h(estimate, mode + width * node)[0] for node in self.nodes])
        return logsumexp(values + self.log_weights[:, None], axis=0) + np.log(width)

    def effects(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each level's mode, and the standard deviation that the curvature there implies."""
        sd = as_theta(estimate, self.modes)[self.term.sd]
        mode, step = self.modes.clip(-5 * sd, 5 * sd), 1e-4 * min(sd, 1.0)
        value, gradient, _ = self._h(estimate, mode)
        for _ in range(60):
            below, above = (self._h(estimate, mode + side)[1] for side in (-step, step))
            # Away from its mode, h need not be concave.
            curvature = np.maximum((below - above) / (2 * step), 0.01 / sd**2)
            move = (gradient / curvature).clip(-2, 2)
            if not np.abs(move).max() > 1e-5 * step:
                break
            for _ in range(20):
                new_value, gradient, _ = self._h(estimate, mode + move)
                if not (worse := ~(new_value > value - 1e-9)).any():
                    break
                move = np.where(worse, move / 2, move)
            mode, value = mode + move, new_value
        if np.isfinite(mode).all():
            self.modes = mode  # the next call is usually close by
        return mode, curvature**-0.5

    def levels(self, estimate: np.ndarray) -> np.ndarray:
        """By level: the mode, the standard deviation, and the mode's gradient in ``estimate``."""
        fixed = self.model.parameters.fixed.values()
        sizes = 1e-4 / np.concatenate(
            [*(np.abs(own.part.matrix).max(axis=0) for own in fixed), [1]]
        )
        mode, width = self.effects(estimate)
        moved = [self.effects(estimate + step)[0] - mode for step in np.diag(sizes)]
        return np.column_stack([mode, width, np.transpose(moved) / sizes])

    def doubts(self, estimate: np.ndarray) -> list[str]:
        """A warning if more nodes would change the answer."""
        finer = Marginal(self.model, self.counted, min(100, 2 * len(self.nodes) + 23))
        if abs(gap := finer(estimate)[0] - self(estimate)[0]) < _ROUGH:
            return []
        return [
            f"The integral over '{self.term.name}' is rough, as it is when each level has few "
            f"data: with {len(finer.nodes)} nodes the log-likelihood moves by {gap:+.1f}. Use "
            f"fit_ml(nodes={len(finer.nodes)}), or --nodes {len(finer.nodes)}."
        ]

    def _h(self, estimate: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """By level, ``h`` (less a constant) and its derivative; then the gradient of each part."""
        model, theta = self.model, as_theta(estimate, u)
        loglik, gradients = model.kernel(model.parameters.predictors(theta))
        rows = {
            name: np.where(self.counted[part.site], gradients[name], 0.0)
            for name, part in model.parts.items()
        }
        loglik, sd = np.where(self.counted[model.unit_site], loglik, 0.0), theta[self.term.sd]
        value = np.bincount(self.level[model.unit_site], loglik, len(u))
        part, grouping = self.term.part, self.term.grouping
        gradient = np.bincount(self.level[part.site], rows[part.name] * grouping.values, len(u))
        return value - (u / sd) ** 2 / 2 - np.log(sd), gradient - u / sd**2, rows


def _level_of_sites(model: Model) -> np.ndarray:
    """Each site's level. The integral factorises only if every site has just one."""
    term, *others = model.parameters.random
    names = listing(own.name for own in model.parameters.random)
    if others or any(part.site is None for part in model.parts.values()):
        limit = "one random term at most" if others else "fixed effects only in this family"
        raise InputError(
            f"Maximum likelihood takes {limit}, and the model has {names}. {_USE_NUTS}"
        )
    used = term.grouping.codes >= 0
    site, codes = np.asarray(term.part.site)[used], term.grouping.codes[used]
    level = np.zeros(len(model.sites), dtype=int)
    level[site] = codes
    if (level[site] != codes).any():
        raise InputError(
            f"Maximum likelihood takes a random term only if each site has one level of it, and "
            f"{names} varies within a site. {_USE_NUTS}"
        )
    return level
