"""The prior of a ``gp()`` term: its sd, its range, and the weights of its basis functions."""

import math
import re
from typing import Any

import numpy as np

from caperlib.design import coefficients as shared
from caperlib.design.smooth import Smooth
from caperlib.design.terms import LOG_ROOT_TWO_PI, Term


class Process(Term):
    """A ``gp()`` term. In ``theta`` its sd is at ``sd``, and its range comes next."""

    def __init__(self, block: shared.Coefficients, smooth: Smooth) -> None:
        self.smooth, self.priors, scalars = smooth, {}, {}
        for kind, default in {"sd": shared.SD_PRIOR, "range": smooth.range_prior()}.items():
            name = f"{kind}({smooth.name})"
            self.priors[kind] = scalars[name] = block.given(name, kind) or default
        variable = block.part.name + "_" + re.sub(r"\W+", "_", smooth.name).rstrip("_")
        dims = {f"{variable}_wave": range(math.prod(smooth.shape))}
        super().__init__(block, variable, dims, scalars)

    def reported(self) -> shared.Reported:
        scalars: shared.Reported = {
            f"{self.variable}_{kind}": (slice(place, place + 1), {})
            for place, kind in enumerate(self.priors, self.sd)
        }
        return scalars | {self.variable: (self.where, self.dims)}

    def add_to_pymc(self, sd: Any, length: Any) -> Any:
        import pymc as pm

        pm.modelcontext(None).add_coords(self.dims)
        dims, spread = tuple(self.dims), self.smooth.weight_sd(sd, length)
        raw = pm.Normal(f"{self.variable}_raw", dims=dims)
        return pm.Deterministic(self.variable, spread * raw, dims=dims)

    def transform(self, theta: np.ndarray) -> shared.StepBack:
        sd, length = theta[self.sd], theta[self.sd + 1]
        raw, spread = theta[self.where].copy(), self.smooth.weight_sd(sd, length[None])
        theta[self.where] *= spread

        def step_back(gradient: np.ndarray) -> float:
            own = gradient[self.where]
            own *= spread
            gradient[self.sd] += own.dot(raw) / sd
            gradient[self.sd + 1] += (own * raw).dot(self.smooth.log_sd_gradient(length))
            own -= raw
            return -raw.dot(raw) / 2 - self.size * LOG_ROOT_TWO_PI

        return step_back

    def free(self, draws: shared.Draws) -> shared.Free:
        name, free = self.variable, shared.Free()
        for kind, prior in self.priors.items():
            free |= shared.free_positive(name, kind, prior, draws)
        sd, length = draws[f"{name}_sd"][..., None], draws[f"{name}_range"][..., None]
        return free | {f"{name}_raw": (self.dims, draws[name] / self.smooth.weight_sd(sd, length))}

    def draw_prior(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        spread = self.smooth.weight_sd(theta[:, [self.sd]], theta[:, [self.sd + 1]])
        theta[:, self.where] = rng.normal(0, spread)
