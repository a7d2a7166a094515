"""What random terms, species' coefficients and Gaussian processes have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from caperlib.design.coefficients import Coefficients, Draws, Free, Reported, StepBack
from caperlib.design.priors import Prior

LOG_ROOT_TWO_PI = float(np.log(2 * np.pi) / 2)


class Term(ABC):
    """Effects that are added to a part's coefficients, ``block``, and their prior.

    Each kind also has ``add_to_pymc``, which defines that prior inside a ``pm.Model``. Numbers from
    the data pass through ``fixed``, so that models of the same shape share a compiled graph.

    Attributes:
        variable: The name of the effects in PyMC; ``dims`` labels their dimensions.
        scalars: The prior of each standard deviation or range, by its name in a summary.
        sd: The place of the first of those in ``theta``; the others follow it.
        where: The place of the effects in ``theta``.
    """

    sd: int
    where: slice

    def __init__(
        self, block: Coefficients, variable: str, dims: dict[str, Any], scalars: dict[str, Prior]
    ) -> None:
        self.block, self.part, self.variable = block, block.part, variable
        self.dims, self.scalars = dims, scalars
        self.size = math.prod(map(len, dims.values()))

    @abstractmethod
    def reported(self) -> Reported:
        """Its variables, with their places in ``theta`` and their dimensions."""

    @abstractmethod
    def transform(self, theta: np.ndarray) -> StepBack:
        """The prior in NumPy: change the term's free values to its effects, in place."""

    @abstractmethod
    def free(self, draws: Draws) -> Free:
        """The inverse: from draws of the reported variables to those of PyMC's free ones."""

    @abstractmethod
    def draw_prior(self, theta: np.ndarray, rng: np.random.Generator) -> None:
        """Fill the effects' columns of ``theta``, given the coefficients and the scalars."""
