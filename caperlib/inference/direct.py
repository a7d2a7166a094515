"""The log posterior of a formula model and its gradient, without PyMC and without compiling.

``model.pymc`` defines the model. This is the same density, made of the likelihood that ``fit_ml``
maximises and each term's own prior. A position has a free value for each element of ``theta``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from caperlib.core.definition import DefinedInPyMC
from caperlib.core.model import Model
from caperlib.core.visits import RepeatedVisits


def is_plain(model: Model) -> bool:
    """Whether ``model.pymc`` holds nothing beyond what :class:`Direct` computes."""

    def defined_by(name: str) -> type:
        return next(kind for kind in type(model).__mro__ if name in vars(kind))

    # A class that adds to the PyMC likelihood must give the gradient of what it adds.
    matched = DefinedInPyMC, RepeatedVisits, defined_by("restriction_gradient")
    return (
        not model.extended
        and defined_by("pymc") is DefinedInPyMC
        and defined_by("add_likelihood") in matched
    )


class Direct:
    """The sampler's target for a formula model, with the same interface as ``Density``.

    ``included`` says which of ``model.sites`` count.
    """

    def __init__(self, model: Model, included: np.ndarray | None = None) -> None:
        parameters = model.parameters
        self.model, self.included, self.size = model, included, parameters.size
        self.shapes = {
            name: tuple(map(len, dims.values())) for name, (_, dims) in parameters.reported.items()
        }
        self._crossed = list(parameters.crossed.values())
        self._centred: list[Any] = [*parameters.separate, *parameters.communities]
        blocks = [block for block in parameters.fixed.values() if block.at.any()]
        self._terms = [*blocks, *self._centred, *self._crossed, *parameters.processes]
        self._priors = [prior.log_density for prior in parameters.table["prior"]]
        self._can_shift = np.array([prior.can_shift for prior in parameters.table["prior"]])
        self._bounded = [
            (j, row.prior, model.parts[row.part].link)
            for j, row in enumerate(parameters.table.itertuples())
            if row.prior.support[0] > -np.inf
        ]

    def starting_region(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-width of the box in which chains start."""
        parameters, rough = self.model.parameters, self.model.starting_theta()
        centre, width = np.zeros(self.size), np.ones(self.size)
        for block in parameters.fixed.values():
            centre[block.where], width[block.where] = block.start(rough)
        for j, prior, _ in self._bounded:
            centre[j], width[j] = prior.free_mode(), 1.0
        theta = self.make_report()(centre)
        for term in self._centred:
            centre[term.where] = np.ravel(term.centre(theta[term.block.where]))
        for own in self._crossed:
            centre[own.largest.where] = own.means @ theta
        return centre, width

    def make_logp(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The log density and its gradient."""
        model, count = self.model, len(self._priors)

        @np.errstate(all="ignore")
        def logp(position: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                theta, free, derivatives, sweeps, steps = self._transform(position)
                terms = [own(z) for own, z in zip(self._priors, free.tolist(), strict=True)]
            except (ArithmeticError, ValueError):  # an extreme warm-up step overflowed
                return -np.inf, np.zeros(self.size)
            total, gradient = model.log_likelihood(theta, self.included)
            if restriction := model.restriction(theta):
                total += restriction
                gradient += model.restriction_gradient(theta)
            for step_back in reversed(steps):
                total += step_back(gradient)
            values, of_priors = zip(*terms, strict=True)
            for sweep_back in sweeps:
                total += sweep_back(gradient, np.array(of_priors))
            for j, derivative in derivatives:
                gradient[j] *= derivative
            gradient[:count] += of_priors
            return total + sum(values), gradient

        return logp

    def make_report(self) -> Callable[[np.ndarray], np.ndarray]:
        """``theta`` at a position."""
        return lambda position: self._transform(position)[0]

    def _transform(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, list, list, list]:
        """``theta``, and what the gradient needs.

        That is the values at which the priors are evaluated, the derivatives of the bounded values,
        and the backward passes of the sweeps and of the terms' transforms.
        """
        theta, derivatives, count = position.copy(), [], len(self._priors)
        for j, prior, link in self._bounded:
            theta[j], derivative = prior.from_free(position.item(j), link)
            derivatives.append((j, derivative))
        sweeps, free = [own.sweep(theta) for own in self._crossed], position[:count]
        if sweeps:
            free = np.where(self._can_shift, theta[:count], free)
        return theta, free, derivatives, sweeps, [term.transform(theta) for term in self._terms]
