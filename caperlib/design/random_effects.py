r"""A random term: normal effects, one for each level of a grouping.

With the centring :math:`w`, the sampler moves :math:`r \sim N(w m, \sigma^w)`, where :math:`m` is
the level's fixed effects. The effect is :math:`(r - w m) \sigma^{1 - w}`, which is
:math:`N(0, \sigma)` for any :math:`w`. So centring changes the sampler's path, never the posterior.
"""

import re
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from caperlib.design import coefficients as shared
from caperlib.design.formula import RandomTerm
from caperlib.design.linear import arrays_of, multiply, multiply_transposed
from caperlib.design.terms import LOG_ROOT_TWO_PI, Term


class RandomEffects(Term):
    """One random term. ``spec`` is the term as the formula gives it."""

    def __init__(self, block: shared.Coefficients, spec: RandomTerm, centring: float) -> None:
        self.spec, self.name, self.centring = spec, spec.name, centring
        self.grouping = block.part.random[spec.name]
        self.prior = block.given(f"sd({spec.name})", "sd") or shared.SD_PRIOR
        variable = block.part.name + "_" + re.sub(r"\W+", "_", spec.name)
        dims = {f"{variable}_level": self.grouping.levels}
        super().__init__(block, variable, dims, {f"sd({spec.name})": self.prior})

    @property
    def per_visit(self) -> bool:
        """Whether every row has a level of its own."""
        of_visits = self.part.name == "detection" and self.part.site is not None
        return of_visits and self.size == len(self.part.rows)

    def reported(self) -> shared.Reported:
        sd = slice(self.sd, self.sd + 1)
        return {f"{self.variable}_sd": (sd, {}), self.variable: (self.where, self.dims)}

    def level_design(self) -> np.ndarray:
        """Each level's average row of the model matrix, which gives its mean fixed effect."""
        levels, codes, values = self.grouping
        used = codes >= 0
        totals = np.zeros((len(levels), len(self.part.terms)))
        np.add.at(totals, codes[used], self.part.matrix[used] * values[used, None])
        return totals / np.bincount(codes[used], values[used] ** 2)[:, None]

    def centre(self, coefficients: np.ndarray) -> Any:
        """The prior mean of the free values."""
        return self.centring and self.centring * coefficients @ self.level_design().T

    def add_to_pymc(self, sd: Any, coefficients: Any, fixed: shared.Fixed) -> Any:
        import pymc as pm

        dims, weight = tuple(self.dims), self.centring
        pm.modelcontext(None).add_coords(self.dims)
        if weight == 0:
            effects = sd * pm.Normal(f"{self.variable}_raw", dims=dims)
        else:
            # Thousands of levels often share a few rows, whose products need computing only once.
            rows, row_of_level = np.unique(self.level_design(), axis=0, return_inverse=True)
            mean = (fixed(weight * rows) * coefficients).sum(axis=1)[fixed(row_of_level.ravel())]
            raw = pm.Normal(f"{self.variable}_raw", mean, sd**weight, dims=dims)
            effects = (raw - mean) * sd ** (1 - weight)
        return pm.Deterministic(self.variable, effects, dims=dims)

    @cached_property
    def _less_mean(self) -> tuple[np.ndarray, ...]:
        return arrays_of(sparse.csc_array(-self.centring * self.level_design()))

    def transform(self, theta: np.ndarray) -> shared.StepBack:
        where, means, weight, sd = self.where, self.block.where, self.centring, theta[self.sd]
        if weight:
            unit = multiply(*self._less_mean, theta[means], theta[where]) * sd**-weight
        else:
            unit = theta[where].copy()
        np.multiply(unit, sd, out=theta[where])

        def step_back(gradient: np.ndarray) -> float:
            own, squares = gradient[where], unit.dot(unit)
            gradient[self.sd] += (1 - weight) * own.dot(unit) + weight * (squares - self.size) / sd
            own *= sd
            own -= unit
            if weight:
                own *= sd**-weight
                gradient[means] += multiply_transposed(*self._less_mean, own)
            return -squares / 2 - self.size * (weight * np.log(sd) + LOG_ROOT_TWO_PI)

        return step_back

    def free(self, draws: shared.Draws) -> shared.Free:
        name, sd = self.variable, draws[f"{self.variable}_sd"]
        free = shared.free_positive(name, "sd", self.prior, draws)
        if name in draws and f"{name}_raw" not in draws:
            raw = draws[name] * sd[..., None] ** (self.centring - 1)
            raw += self.centre(draws[self.part.name])
            free[f"{name}_raw"] = self.dims, raw
        return free

    def draw_prior(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        theta[:, self.where] = rng.normal(size=theta[:, self.where].shape) * theta[:, [self.sd]]
