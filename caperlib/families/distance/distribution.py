"""Distance sampling as a PyMC distribution."""

from typing import Any

import numpy as np
from pytensor.graph import Variable

from caperlib.core.distribution import SurveyDistribution, on_link
from caperlib.errors import InputError
from caperlib.families.distance.kernel import DistanceLikelihood
from caperlib.families.multinomial.kernel import cell_positions


class Distance(SurveyDistribution):
    r"""Counts by site and distance class, with abundance summed out.

    .. math:: y_{ij} \sim \text{Poisson}(D_i \, a_{ij} / 10{,}000)

    The effective area :math:`a` of a class is the integral over it of :math:`2 L g(x)` for a line,
    or of :math:`2 \pi x g(x)` for a point. The hidden state is the number of animals between the
    first break and the last.

    Args:
        density: Animals per hectare; or give ``log_density``.
        sigma: The scale in metres, one per site, of :math:`g = \exp(-x^2 / 2 \sigma^2)`; or give
            ``log_sigma``.
        breaks: The edges of the classes, in metres.
        transect: ``"line"`` or ``"point"``.
        length: That of each line, in metres.
        k: Makes the curve the hazard rate, :math:`g = 1 - \exp(-(x / \sigma)^{-k})`; or give
            ``log_k``.
        cell: With ``site``, the class of each count, from 0.
        options: ``surveyed``, ``site`` and the rest of :class:`SurveyDistribution`.
    """

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        density: Any = None,
        sigma: Any = None,
        *,
        breaks: Any,
        transect: str,
        length: Any = None,
        k: Any = None,
        log_density: Any = None,
        log_sigma: Any = None,
        log_k: Any = None,
        cell: Any = None,
        **options: Any,
    ) -> Any:
        likelihood = DistanceLikelihood.checked(breaks, transect, length)
        if length is not None and not isinstance(length, Variable):
            length = np.asarray(length, dtype=float)
            if not (np.isfinite(length) & (length > 0)).all():
                raise InputError("Every line's length must be a positive number of metres.")
        eta = {
            "density": on_link(density=density, log_density=log_density),
            "scale": on_link(sigma=sigma, log_sigma=log_sigma),
            "shape": on_link(k=k, log_k=log_k, required=False),
            "area": np.log(likelihood.hectares(length)),
            "cell": cell_positions(cell, likelihood.classes, likelihood.classes_reason, options),
        }
        return super().dist(likelihood, eta, **options)
