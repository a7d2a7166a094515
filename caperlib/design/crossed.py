r"""The sampler's coordinates for a part with several random terms, such as sites and years.

The data fix only the sum of the intercept, the mean site effect and the mean year effect, so NUTS
would have to move all three in step. These coordinates remove that ridge, and leave the posterior
as it is. Each term has free values :math:`r \sim N(m, \tau)`, and

.. math:: e = (r - m) \sigma / \tau \sim N(0, \sigma), \qquad \tau^2 = \sigma^2 + \nu,

where :math:`\nu` is roughly the variance with which the data measure a level. So a level is centred
where :math:`\sigma^2` is far above :math:`\nu`, and non-centred where it is far below.

- In the term with the most levels, :math:`m` is what the coefficients and the other terms predict
  for each level, and the effects are :math:`e`.
- Every other term is *swept*. The part of its effects that coefficients can mimic (the mean and the
  slope of the year effects) is added to the free coefficients, and to the centres of their priors.
  The likelihood then ignores those directions. A reflection gives each a free value of its own,
  non-centred, so the effects are the reflected :math:`e`, with :math:`m = 0`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from caperlib.design import coefficients as shared
from caperlib.design.coefficients import Coefficients
from caperlib.design.linear import arrays_of, multiply, multiply_transposed
from caperlib.design.random_effects import RandomEffects
from caperlib.design.terms import LOG_ROOT_TWO_PI

# These three affect only the speed of sampling.
_UNMEASURED = 10.0  # the variance nu of a level about which the data say nothing
_TYPICAL_VARIANCE = 0.5  # of the largest term's effects
_MIMICKED = 0.5  # the squared correlation with the covariates beyond which a direction is swept


class Swept(NamedTuple):
    """A swept term. ``shift @ effects`` is added to the free coefficients."""

    term: RandomEffects
    noise: np.ndarray
    normals: np.ndarray
    shift: np.ndarray

    def reflect(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis. The reflection is its own inverse and its own transpose."""
        return values - 2 * (values @ self.normals) @ self.normals.T


class Crossed:
    """A part's coefficients and its random terms, crossed or nested, as the sampler moves them."""

    def __init__(self, block: Coefficients, terms: Sequence[RandomEffects], size: int) -> None:
        self.block, self.terms, part = block, list(terms), block.part
        self.largest = max(terms, key=lambda term: term.size)
        others = [term for term in terms if term is not self.largest]
        weight = np.sqrt(part.information)
        main = _weighted_design(self.largest, weight)
        information = (main**2).sum(axis=0)
        self.noise = 1 / (information + 1 / _UNMEASURED)

        designs = [_weighted_design(term, weight) for term in others]
        rest = sparse.hstack([sparse.csc_array(part.matrix * weight[:, None]), *designs])
        means = sparse.coo_array(main.T @ rest)
        self.sources = np.r_[(block.where, *(term.where for term in others))]
        # From theta to each level's prediction by the coefficients and the other terms.
        self.means = sparse.csc_array(
            (means.data / information[means.row], (means.row, self.sources[means.col])),
            (len(information), size),
        )
        self._less_mean = arrays_of(-self.means)
        self.swept = []
        for term, design in zip(others, designs, strict=True):
            # Information that the largest term absorbs does not measure this one.
            absorbed = ((design.T @ main) ** 2) @ (1 / (information + 1 / _TYPICAL_VARIANCE))
            self.swept.append(_sweep(block, term, design, absorbed))

    def add_to_pymc(self, sds: dict[str, Any], fixed: shared.Fixed) -> dict[str, Any]:
        """The coefficients and each term's effects, by name, given the standard deviations."""
        import pymc as pm
        import pytensor.tensor as pt

        def scaled(term: RandomEffects, mean: Any, noise: np.ndarray) -> Any:
            pm.modelcontext(None).add_coords(term.dims)
            sd = sds[term.variable]
            spread = pt.sqrt(sd**2 + fixed(noise))
            raw = pm.Normal(f"{term.variable}_raw", mean, spread, dims=tuple(term.dims))
            return (raw - mean) * sd / spread

        effects, shift = {}, 0.0
        for term, noise, normals, to_shift in self.swept:
            own, planes = scaled(term, 0.0, noise), fixed(normals)
            own -= 2 * (planes * (planes * own[:, None]).sum(axis=0)).sum(axis=1)
            effects[term.variable] = pm.Deterministic(term.variable, own, dims=tuple(term.dims))
            shift += (fixed(to_shift) * own).sum(axis=1)
        coefficients = self.block.add_to_pymc(fixed, shift)

        means, term = sparse.coo_array(self.means[:, self.sources]), self.largest
        sources = pt.concatenate([coefficients, *effects.values()])[fixed(means.col)]
        zeros = fixed(np.zeros(len(self.noise)))
        mean = pt.inc_subtensor(zeros[fixed(means.row)], fixed(means.data) * sources)
        own = pm.Deterministic(term.variable, scaled(term, mean, self.noise), dims=tuple(term.dims))
        return {self.block.part.name: coefficients, term.variable: own} | effects

    def sweep(self, theta: np.ndarray) -> Callable[[np.ndarray, np.ndarray], float]:
        """The transform of the swept terms, which comes before the coefficients' priors.

        Its backward pass therefore also takes the gradient of those priors.
        """
        where, steps = self.block.where, []
        for own in self.swept:
            steps.append(_scale(theta, own.term, own.noise))
            theta[own.term.where] = own.reflect(theta[own.term.where])
            theta[where] -= own.shift @ theta[own.term.where]

        def step_back(gradient: np.ndarray, of_priors: np.ndarray) -> float:
            of_coefficients = gradient[where] + of_priors[where]
            for own in self.swept:
                of_effects = gradient[own.term.where] - of_coefficients @ own.shift
                gradient[own.term.where] = own.reflect(of_effects)
            return sum(step(gradient) for step in steps)

        return step_back

    def transform(self, theta: np.ndarray) -> shared.StepBack:
        """The transform of the largest term, which comes after that of the coefficients."""
        where = self.largest.where
        theta[where] = multiply(*self._less_mean, theta, theta[where])
        step = _scale(theta, self.largest, self.noise)

        def step_back(gradient: np.ndarray) -> float:
            log_density = step(gradient)
            gradient += multiply_transposed(*self._less_mean, gradient[where])
            return log_density

        return step_back

    def free(self, draws: shared.Draws) -> shared.Free:
        """The free coefficients and effects. Those stored by an earlier release are replaced."""
        name, term = self.block.part.name, self.largest

        def unscaled(term: RandomEffects, effects: np.ndarray, noise: np.ndarray) -> np.ndarray:
            return effects * np.sqrt(1 + noise / draws[f"{term.variable}_sd"][..., None] ** 2)

        effects = [draws[own.term.variable] for own in self.swept]
        shift = sum(values @ own.shift.T for own, values in zip(self.swept, effects, strict=True))
        free = self.block.free(draws, shift)
        for own, values in zip(self.swept, effects, strict=True):
            raw = unscaled(own.term, own.reflect(values), own.noise)
            free[f"{own.term.variable}_raw"] = own.term.dims, raw
        sources = np.concatenate([draws[name], *effects], axis=-1)
        mean = sources.reshape(-1, len(self.sources)) @ self.means[:, self.sources].T
        raw = unscaled(term, draws[term.variable], self.noise)
        return free | {f"{term.variable}_raw": (term.dims, raw + mean.reshape(raw.shape))}


def _scale(theta: np.ndarray, term: RandomEffects, noise: np.ndarray) -> shared.StepBack:
    """From ``r - m`` to ``e``, in place."""
    sd, where = theta[term.sd], term.where
    spread = np.sqrt(sd**2 + noise)
    unit = theta[where] / spread
    theta[where] = unit * sd

    def step_back(gradient: np.ndarray) -> float:
        own = gradient[where]
        gradient[term.sd] += ((own * unit * noise + sd * (unit**2 - 1)) / spread**2).sum()
        gradient[where] = (own * sd - unit) / spread
        return -unit.dot(unit) / 2 - np.log(spread).sum() - term.size * LOG_ROOT_TWO_PI

    return step_back


def _weighted_design(term: RandomEffects, weight: np.ndarray) -> sparse.csc_array:
    levels, codes, values = term.grouping
    rows = np.flatnonzero(codes >= 0)
    entries = (values * weight)[rows], (rows, codes[rows])
    return sparse.csc_array(entries, (len(codes), len(levels)))


def _sweep(block: Coefficients, term: RandomEffects, design: Any, absorbed: np.ndarray) -> Swept:
    """Regress the term's design on the covariates, and find the directions that they mimic."""
    matrix, information = block.part.matrix, (design**2).sum(axis=0)
    covariates = (matrix - block.at) * np.sqrt(block.part.information)[:, None]
    shifted = [prior.can_shift for prior in block.priors]
    basis, triangle = np.linalg.qr(covariates[:, shifted])
    projection, shift = (design.T @ basis).T, np.zeros((len(shifted), len(information)))
    shift[shifted] = np.linalg.solve(triangle, projection)

    _, correlation, axes = np.linalg.svd(projection / np.sqrt(information), full_matrices=False)
    directions = np.linalg.qr((axes[correlation**2 > _MIMICKED] / np.sqrt(information)).T)[0]
    # These directions replace the free values of the levels with the least data. They are rotated
    # so that their rows for those levels form a symmetric matrix; one reflection then exchanges the
    # two sets of directions.
    places = np.argsort(information, kind="stable")[: directions.shape[1]]
    left, _, right = np.linalg.svd(directions[places])
    between = directions @ right.T @ left.T
    between[places, np.arange(len(places))] += 1
    normals = np.linalg.qr(between)[0] if len(places) else np.zeros((len(information), 1))
    measured = np.maximum(information - absorbed, 0)
    measured[places] = 0
    return Swept(term, 1 / (measured + 1 / _UNMEASURED), normals, shift)
