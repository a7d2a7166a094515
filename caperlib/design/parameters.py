"""Lay a model's parameters out in one vector, and give each its prior.

The vector, ``theta``, holds every part's coefficients; the standard deviations of random terms and
among species; each Gaussian process's sd and range; and then the random effects, the species'
coefficients and the processes' weights. Each part's predictor is linear in it.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from caperlib.data.columns import listing
from caperlib.design.coefficients import Coefficients, Draws, Free, Reported, prior_keys
from caperlib.design.crossed import Crossed
from caperlib.design.linear import arrays_of, multiply, multiply_transposed
from caperlib.design.parts import Part
from caperlib.design.priors import Prior
from caperlib.design.process import Process
from caperlib.design.random_effects import RandomEffects
from caperlib.design.species_effects import Community
from caperlib.design.terms import Term
from caperlib.errors import InputError

Priors = Mapping[str, Mapping[str, Prior]]


class Parameters:
    """The layout of ``theta``. ``table`` names its coefficients and standard deviations.

    ``constants`` are known arrays, which a kernel is given beside the predictors.
    """

    def __init__(
        self, parts: Mapping[str, Part], priors: Priors, centring: Mapping[str, float]
    ) -> None:
        _check_arguments(parts, priors, centring)
        self.constants: dict[str, np.ndarray] = {}
        self.size = 0
        self.fixed = {
            name: Coefficients(part, self._take(len(part.terms)), priors.get(name, {}))
            for name, part in parts.items()
        }
        blocks = self.fixed.values()
        self.random = [
            RandomEffects(block, spec, float(centring.get(spec.name, 0.0)))
            for block in blocks
            for spec in block.part.formula.random
        ]
        self.communities = [Community(own, own.part.species) for own in blocks if own.part.species]
        self.processes = [Process(own, smooth) for own in blocks for smooth in own.part.smooths]
        terms: list[Term] = [*self.random, *self.communities, *self.processes]
        self._all: list[Coefficients | Term] = [*blocks, *terms]
        rows = [
            (block.part.name, name, prior)
            for block in blocks
            for name, prior in zip(block.part.terms, block.priors, strict=True)
        ]
        for term in terms:
            term.sd = self._take(len(term.scalars)).start
            rows += [(term.part.name, name, prior) for name, prior in term.scalars.items()]
        for term in terms:
            term.where = self._take(term.size)
        self.table = pd.DataFrame(rows, columns=["part", "term", "prior"])
        for name, given in priors.items():
            _check_names(parts[name], given, [term for part, term, _ in rows if part == name])
        for row in self.table.itertuples():
            _check_support(row.prior, row.term, parts[row.part].link)
        self.matrices = {name: self._design(name) for name in parts}
        self.crossed: dict[str, Crossed] = {}
        for name, block in self.fixed.items():
            grouped = [r for r in self.random if r.part is block.part and not r.per_visit]
            by_hand = any(term.name in centring for term in grouped)
            if len(grouped) > 1 and not by_hand and not block.part.species:
                self.crossed[name] = Crossed(block, grouped, self.size)

    @property
    def separate(self) -> list[RandomEffects]:
        """The random terms that are not in ``crossed``, and so are centred as the user says."""
        joint = {term.variable for own in self.crossed.values() for term in own.terms}
        return [term for term in self.random if term.variable not in joint]

    @property
    def reported(self) -> Reported:
        """The variables that make up ``theta``, in its order, with their places and dimensions."""
        found: Reported = {}
        for own in self._all:
            found |= own.reported()
        return dict(sorted(found.items(), key=lambda item: item[1][0].start))

    def free(self, draws: Draws) -> Free:
        """PyMC's free variables that are not also reported, given draws of the reported ones."""
        found: Free = {}
        for own in self._all:
            found |= own.free(draws)
        for crossed in self.crossed.values():
            found |= crossed.free(draws)  # these replace the plain forms
        return found

    def predictors(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Every part's linear predictor, on the rows of the fit, and the constants."""
        eta = self.constants | {
            name: multiply(*matrix, theta, self.fixed[name].part.offset)
            for name, matrix in self.matrices.items()
        }
        for gp in self.processes:
            eta[gp.part.name] += gp.smooth.on_rows(theta[gp.where])
        return eta

    def gradient(self, by_part: Mapping[str, np.ndarray]) -> np.ndarray:
        """Carry gradients in the linear predictors back to ``theta``."""
        total = np.zeros(self.size)
        for name, matrix in self.matrices.items():
            total += multiply_transposed(*matrix, by_part[name])
        for gp in self.processes:
            total[gp.where] = gp.smooth.gradient(by_part[gp.part.name])
        return total

    def draw_prior(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of ``theta`` from the priors, one per row."""
        theta = np.empty((draws, self.size))
        for j, row in enumerate(self.table.itertuples()):
            values = row.prior.distribution.rvs(draws, random_state=rng)
            with np.errstate(divide="ignore"):
                theta[:, j] = row.prior.to_parameter(values, self.fixed[row.part].part.link)
        for own in self._all:
            own.draw_prior(theta, rng)
        return theta

    def __str__(self) -> str:
        """Each part's formula, and each term's prior."""
        lines, width = [], self.table["term"].str.len().max()
        for name, block in self.fixed.items():
            formula = block.part.formula.text.strip().removeprefix("~").strip()
            formula += ", by species" if block.part.species else ""
            lines.append(f"{block.part.link}({name}) ~ {formula}")
            notes = {"Intercept": ", at average covariates"} if abs(block.at).max() > 1e-9 else {}
            for term in self.random:
                if term.part is block.part:
                    notes[f"sd({term.name})"] = f", over {term.size:,} levels"
            for row in self.table[self.table["part"] == name].itertuples():
                lines.append(f"    {row.term:<{width}}  {row.prior}{notes.get(row.term, '')}")
        return "\n".join(lines)

    def _take(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)

    def _design(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three arrays of the sparse matrix from ``theta`` to a part's predictor."""
        block = self.fixed[name]
        rows, columns = np.nonzero(block.part.matrix)
        place = columns + block.where.start
        for own in self.communities:
            if own.part is block.part:  # a species' coefficients stand in for the community's
                varies, species = np.isin(columns, own.species.columns), own.species
                first = np.searchsorted(species.columns, columns) * len(species.names)
                place = np.where(varies, own.where.start + first + species.codes[rows], place)
        entries = [(block.part.matrix[rows, columns], rows, place)]
        for term in self.random:
            if term.part.name == name:
                _, codes, values = term.grouping
                rows = np.flatnonzero(codes >= 0)
                entries.append((values[rows], rows, codes[rows] + term.where.start))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((values, (rows, columns)), (len(block.part.rows), self.size))
        return arrays_of(matrix)


def _check_arguments(
    parts: Mapping[str, Part], priors: Priors, centring: Mapping[str, float]
) -> None:
    for name, given in priors.items():
        if name not in parts or not isinstance(given, Mapping):
            raise InputError(
                "Give priors by part and term, as {'detection': {'Intercept': Prior(...)}}. "
                f"The parts are {listing(parts)}; got '{name}'."
            )
        for key, prior in given.items():
            if not isinstance(prior, Prior):
                raise InputError(f"The prior for '{key}' must be a caperlib.Prior.")
    groups = [group for part in parts.values() for group in part.random]
    for group, weight in centring.items():
        if group not in groups or not 0 <= weight <= 1:
            raise InputError(
                f"centring takes a value from 0 to 1 for each random term ({listing(groups)}); "
                f"got '{group}': {weight}."
            )


def _check_names(part: Part, given: Mapping[str, Prior], terms: list[str]) -> None:
    known = {key for term in terms for key in prior_keys(term, "coefficients")}
    known |= {"sd", "range"} if part.smooths else {"sd"}
    for key in given:
        if key.replace(" ", "") not in known:
            raise InputError(f"{part.name} has no term '{key}'. Its terms are {listing(terms)}.")


def _check_support(prior: Prior, term: str, link: str) -> None:
    low, high = prior.support
    kind = term.partition("(")[0] if term.startswith(("sd(", "range(")) else "coefficient"
    scales = {"sd": ("sd", "variance", "precision"), "range": ("decay",)}.get(kind, ("response",))
    if prior.on not in (None, *scales):
        raise InputError(f"A prior on the {prior.on} does not suit '{term}'.")
    if (kind != "coefficient" or prior.on) and low < 0:
        raise InputError(f"{prior} allows negative values, which '{term}' cannot take.")
    if prior.on == "response" and link == "logit" and high > 1:
        raise InputError(f"{prior} allows a probability over 1 for '{term}'.")
