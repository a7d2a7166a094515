"""The prior of a community's coefficients, each partly centred as a random effect is."""

from typing import Any

import numpy as np

from caperlib.design import coefficients as shared
from caperlib.design.community import Species
from caperlib.design.priors import Prior
from caperlib.design.terms import LOG_ROOT_TWO_PI, Term


class Community(Term):
    """A part's coefficients by species, term by term, and their standard deviations.

    Attributes:
        turn: The matrix from species' independent departures to those of their coefficients.
            Intercepts depart where the covariates equal ``block.at``, so no covariate's origin
            matters.
        to_means: The matrix from the part's coefficients to the means of those departures.
    """

    def __init__(self, block: shared.Coefficients, species: Species) -> None:
        scalars, typical = {}, shared.SD_PRIOR.parameters["sigma"]
        for term, j in zip(species.terms, species.columns, strict=True):
            # Each is named as it would be in (1 + x || species).
            slope = "" if term == "Intercept" else f"{term}|"
            name = f"sd({slope}{species.column})"
            default = Prior("HalfNormal", sigma=typical / block.spread[j])
            scalars[name] = block.given(name, "sd") or default
        variable = f"{block.part.name}_by_species"
        dims = {f"{variable}_term": species.terms, "species": species.names}
        super().__init__(block, variable, dims, scalars)
        self.species, self.priors = species, list(scalars.values())
        self.turn = np.eye(len(scalars))
        self.turn[0] -= block.at[species.columns]
        self.to_means = np.linalg.solve(self.turn, np.eye(len(block.at))[species.columns])
        self._weights = species.centring.sum(axis=1)

    @property
    def sds(self) -> slice:
        """The place of the standard deviations in ``theta``."""
        return slice(self.sd, self.sd + len(self.scalars))

    def reported(self) -> shared.Reported:
        sds = self.sds, {f"{self.variable}_term": self.species.terms}
        return {f"{self.variable}_sd": sds, self.variable: (self.where, self.dims)}

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """Draws by terms by species."""
        return theta[:, self.where].reshape(len(theta), len(self.priors), -1)

    def centre(self, coefficients: np.ndarray) -> np.ndarray:
        """The prior mean of the free values."""
        return self.species.centring * (coefficients @ self.to_means.T)[..., None]

    def add_to_pymc(self, coefficients: Any, fixed: shared.Fixed) -> tuple[Any, Any]:
        """The standard deviations among species, and the species' coefficients."""
        import pymc as pm

        name, dims = self.variable, tuple(self.dims)
        pm.modelcontext(None).add_coords(self.dims)
        sd = shared.add_vector(f"{name}_sd", self.species.terms, self.priors, "log", fixed)
        sd = pm.Deterministic(f"{name}_sd", sd, dims=dims[0])
        mean = (fixed(self.to_means) * coefficients).sum(axis=1, keepdims=True)
        weight = fixed(self.species.centring)
        spread = sd[:, None] ** weight
        raw = pm.Normal(f"{name}_raw", weight * mean, spread, dims=dims)
        centred = mean + (raw - weight * mean) * sd[:, None] / spread
        return sd, pm.Deterministic(name, pm.math.dot(fixed(self.turn), centred), dims=dims)

    def transform(self, theta: np.ndarray) -> shared.StepBack:
        weight, means = self.species.centring, self.block.where
        sd, mean = theta[self.sds, None], self.to_means.dot(theta[means])[:, None]
        spread = sd**weight
        unit = (theta[self.where].reshape(weight.shape) - weight * mean) / spread
        theta[self.where] = self.turn.dot(mean + sd * unit).ravel()

        def step_back(gradient: np.ndarray) -> float:
            outer = self.turn.T.dot(gradient[self.where].reshape(weight.shape))
            in_unit = outer * sd - unit
            in_sd = outer * unit - weight * (in_unit * unit + 1) / sd
            gradient[self.sds] += in_sd.sum(axis=1)
            gradient[means] += (outer - weight * in_unit / spread).sum(axis=1).dot(self.to_means)
            gradient[self.where] = (in_unit / spread).ravel()
            log_spread = self._weights.dot(np.log(sd[:, 0]))
            return -np.vdot(unit, unit) / 2 - log_spread - self.size * LOG_ROOT_TWO_PI

        return step_back

    def free(self, draws: shared.Draws) -> shared.Free:
        name, coefficients = self.variable, draws[self.part.name]
        sd, mean = draws[f"{name}_sd"], coefficients[..., self.species.columns, None]
        departures = np.linalg.inv(self.turn) @ (draws[name] - mean)
        raw = departures * sd[..., None] ** (self.species.centring - 1) + self.centre(coefficients)
        free = shared.free_vector(f"{name}_sd", self.species.terms, self.priors, "log", sd)
        return free | {f"{name}_raw": (self.dims, raw)}

    def draw(self, theta: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws by terms by ``count`` new species."""
        departures = rng.normal(0, theta[:, self.sds, None], (len(theta), len(self.priors), count))
        return theta[:, self.block.where][:, self.species.columns, None] + self.turn @ departures

    def draw_prior(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        drawn = self.draw(theta, len(self.species.names), rng)
        theta[:, self.where] = drawn.reshape(len(theta), -1)
