"""A part's coefficients, and how a :class:`Prior` becomes a variable in PyMC.

The sampler moves *free* variables, each on the scale of its prior. ``theta`` is made of the
*reported* ones: coefficients, standard deviations and effects.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from caperlib.design.parts import Part
from caperlib.design.priors import Prior

Reported = dict[str, tuple[slice, dict[str, Sequence[Any]]]]
Free = dict[str, tuple[dict[str, Sequence[Any]], np.ndarray]]
Draws = Mapping[str, np.ndarray]
Fixed = Callable[[Any], Any]
# The backward pass of a transform. It applies the chain rule to a gradient in place, adds the
# gradient of the effects' log prior density, and returns that log density.
StepBack = Callable[[np.ndarray], float]
INTERCEPT_SD = {"log": 3.0, "logit": 1.5}
SLOPE_SD = 2.0
SD_PRIOR = Prior("HalfNormal", sigma=1.5)


class Coefficients:
    """A part's fixed effects, whose methods mean what those of a ``Term`` do.

    ``given`` holds the user's priors for the part. Default priors adapt to each covariate's
    ``spread``, so its unit of measure does not matter. The intercept's prior applies where the
    covariates equal ``at``.
    """

    def __init__(self, part: Part, where: slice, given: Mapping[str, Prior]) -> None:
        self.part, self.where = part, where
        self._given = {key.replace(" ", ""): prior for key, prior in given.items()}
        indicator = np.asarray(np.isin(part.matrix, (0.0, 1.0)).all(axis=0))
        spread = np.where(indicator, 1.0, part.matrix.std(axis=0))
        self.spread = np.where(spread > 1e-12 * np.abs(part.matrix).max(axis=0), spread, 1.0)
        self.priors = []
        for j, term in enumerate(part.terms):
            if term == "Intercept" or (indicator[j] and not part.formula.intercept):
                centre = part.typical - part.offset.mean()
                default = Prior("Normal", mu=centre, sigma=INTERCEPT_SD[part.link])
            else:
                default = Prior("Normal", mu=0, sigma=SLOPE_SD / self.spread[j])
            self.priors.append(self.given(term, "coefficients") or default)
        self.at = np.zeros(len(part.terms))
        if part.formula.intercept and self.given("Intercept", "coefficients") is None:
            self.at[1:] = part.matrix[:, 1:].mean(axis=0)

    def given(self, term: str, kind: str) -> Prior | None:
        """The user's prior for a term of this part, or for all terms of its ``kind``."""
        found = (self._given[key] for key in prior_keys(term, kind) if key in self._given)
        return next(found, None)

    def reported(self) -> Reported:
        return {self.part.name: (self.where, {f"{self.part.name}_term": self.part.terms})}

    def start(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-width of the free values at which chains start, near ``theta``."""
        values = theta[self.where].copy()
        values[0] += values @ self.at
        return values, 0.5 / self.spread

    def add_to_pymc(self, fixed: Fixed, shift: Any = None) -> Any:
        """The free values exceed the coefficients by ``shift``: see :mod:`.crossed`."""
        import pymc as pm
        import pytensor.tensor as pt

        part = self.part
        values = add_vector(part.name, part.terms, self.priors, part.link, fixed, shift)
        shifted = pt.inc_subtensor(values[0], -(values * fixed(self.at)).sum())
        pm.modelcontext(None).add_coord(f"{part.name}_term", part.terms)
        return pm.Deterministic(part.name, shifted, dims=f"{part.name}_term")

    def transform(self, theta: np.ndarray) -> StepBack:
        theta[self.where.start] -= self.at.dot(theta[self.where])

        def step_back(gradient: np.ndarray) -> float:
            gradient[self.where] -= gradient[self.where.start] * self.at
            return 0.0

        return step_back

    def free(self, draws: Draws, shift: Any = 0.0) -> Free:
        part, values = self.part, draws[self.part.name].copy()
        values[..., 0] += values @ self.at
        return free_vector(part.name, part.terms, self.priors, part.link, values + shift)

    def draw_prior(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        theta[:, self.where.start] -= theta[:, self.where] @ self.at


def prior_keys(term: str, kind: str) -> list[str]:
    """The names under which a term's prior may be given, most specific first."""
    return [key.replace(" ", "") for key in (term, re.sub(r"\[[^]]*\]", "", term), kind)]


def by_prior(stem: str, priors: Sequence[Prior]) -> dict[str, list[int]]:
    """A vector has a free variable for each kind of prior; these are the elements in each."""
    groups: dict[str, list[int]] = {}
    for j, prior in enumerate(priors):
        name = "_".join(filter(None, [stem, prior.family.lower(), prior.on]))
        groups.setdefault(name, []).append(j)
    return groups


def add_vector(
    stem: str, terms: list[str], priors: list[Prior], link: str, fixed: Fixed, shift: Any = None
) -> Any:
    """Add to PyMC a vector with a prior for each element."""
    import pymc as pm

    groups, pieces = by_prior(stem, priors), []
    for name, members in groups.items():
        prior = priors[members[0]]
        pm.modelcontext(None).add_coord(f"{name}_term", [terms[j] for j in members])
        arguments = {
            key: fixed([priors[j].parameters[key] for j in members]) for key in prior.parameters
        }
        if shifted := shift is not None and prior.can_shift:
            arguments["mu"] += shift[members]
        variable = getattr(pm, prior.family)(name, **arguments, dims=f"{name}_term")
        variable = variable - shift[members] if shifted else variable
        pieces.append(prior.to_parameter(variable, link))
    if len(pieces) == 1:
        return pieces[0]
    return pm.math.concatenate(pieces)[np.argsort(np.concatenate(list(groups.values())))]


def free_vector(stem: str, terms: list[str], priors: list[Prior], link: str, values: Any) -> Free:
    """The free variables of :func:`add_vector`, given its values."""
    return {
        name: (
            {f"{name}_term": [terms[j] for j in members]},
            priors[members[0]].from_parameter(values[..., members], link),
        )
        for name, members in by_prior(stem, priors).items()
    }


def add_positive(stem: str, kind: str, prior: Prior) -> Any:
    """Add to PyMC a standard deviation or a range, whose prior may be on another scale."""
    import pymc as pm

    variable = getattr(pm, prior.family)(f"{stem}_{prior.on or kind}", **prior.parameters)
    if prior.on in (None, kind):
        return variable
    return pm.Deterministic(f"{stem}_{kind}", prior.to_parameter(variable, "log"))


def free_positive(stem: str, kind: str, prior: Prior, draws: Draws) -> Free:
    """The free variable of :func:`add_positive`, unless it is the reported one."""
    if prior.on in (None, kind):
        return {}
    return {f"{stem}_{prior.on}": ({}, prior.from_parameter(draws[f"{stem}_{kind}"], "log"))}
