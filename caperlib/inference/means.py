r"""Means over *open* random effects: those whose level a row does not name, or the fit lacks.

With an effect of zero, a prediction is a median. On the log scale the mean is
:math:`e^{\sigma^2 / 2}` times that; otherwise it is found by Gauss-Hermite quadrature.
"""

import numpy as np
import pandas as pd

from caperlib.core.model import Model
from caperlib.data.columns import match_column
from caperlib.design.parts import Part
from caperlib.design.prediction import far_outside, predict_link
from caperlib.design.random_effects import RandomEffects


def normal_nodes(count: int = 21) -> list[tuple[float, float]]:
    """Points and weights for the mean of a function of a standard normal variable."""
    points, weights = np.polynomial.hermite_e.hermegauss(count)
    return list(zip(points, weights / weights.sum(), strict=True))


def open_loadings(term: RandomEffects, rows: pd.DataFrame) -> np.ndarray:
    """What multiplies the term's effect on each row; 0 where the fit knows the row's level."""
    spec = term.spec
    absent = {name: "" for name in spec.groups if match_column(rows.columns, name) is None}
    levels, codes, values = term.part.grouping(spec, rows.assign(**absent) if absent else rows)
    fitted = set() if absent else set(term.grouping.levels)
    return np.where(np.array([*(level in fitted for level in levels), False])[codes], 0, values)


def doubts_about_means(part: Part, rows: pd.DataFrame) -> list[str]:
    """The warnings of a prediction, as they apply to a mean over the open effects."""
    return [
        message.replace("each gets an effect drawn at random", "the mean over such effects is used")
        for message in far_outside(part, rows)
        if not message.startswith("The new rows lack a coordinate")
    ]


def link_moments(
    model: Model, part: str, rows: pd.DataFrame, theta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A part's predictor, and the variance about it of the effects that ``rows`` leave open."""
    own, known = model.parts[part], theta.copy()
    variance = np.zeros((len(theta), 1))
    for term in model.parameters.random:
        if term.part is own:
            known[:, term.sd] = 0
            if (loadings := open_loadings(term, rows)).any():
                variance = variance + (theta[:, [term.sd]] * loadings) ** 2
    for gp in model.parameters.processes:
        if gp.part is own and gp.smooth.points(rows) is None:
            variance = variance + theta[:, [gp.sd]] ** 2
    return predict_link(model.parameters, part, rows, known, rng), variance
