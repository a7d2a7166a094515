import itertools

import numpy as np
from scipy import integrate, stats

import caperlib as cl
from caperlib.families.distance.kernel import reference


def chance(y, density, sigma, breaks, transect, length=None, k=None):
    """The reference, once it is shown to equal the multinomial summed over the animals."""

    def strip(x):
        return 2 * length if transect == "line" else 2 * np.pi * x

    def seen(x):
        z = x / sigma
        return strip(x) * (1 - np.exp(-(z**-k)) if k else np.exp(-(z**2) / 2))

    area = integrate.quad(strip, breaks[0], breaks[-1])[0]
    q = [integrate.quad(seen, a, b, epsrel=1e-12)[0] / area for a, b in itertools.pairwise(breaks)]
    n = np.arange(max(y.sum(), 1), 100)
    cells = np.column_stack([np.tile(y, (len(n), 1)), n - y.sum()])
    mean, given_n = density * area / 1e4, stats.multinomial.pmf(cells, n, [*q, 1 - sum(q)])
    summed = stats.poisson.pmf(n, mean) @ given_n + np.exp(-mean) * (y.sum() == 0)
    formula = reference(y, density, sigma, breaks, length, k)
    np.testing.assert_allclose(formula, summed, rtol=1e-10)
    return formula


def case(design, shape, options, parameters):
    def survey(size, seed):
        table, _ = cl.Distance.simulate(
            size, density=4, shape=shape, habitat_effect=0.6, wind_effect=-0.3, seed=seed, **design
        )
        formulas = {"density": "~ habitat", "scale": "~ wind"}
        model = cl.Distance(table, site="site", response="count", **formulas, **design, **options)
        return model, [np.log(4), 0.6, np.log(50), -0.3, *([np.log(shape)] if shape else [])]

    parameters = {"density": 0.8, "sigma": 45.0, **design, **parameters}
    return dict(survey=survey, parameters=parameters, shape=(4,), chance=chance)


LINE = {"transect": "line", "breaks": (5, 20, 40, 70, 100)}
POINT = {"transect": "point", "breaks": (0, 25, 50, 75, 120)}
CASES = {
    "distance-line": case(LINE, None, {"length": "length"}, {"length": 300.0}),
    "distance-hazard": case(POINT, 3.0, {"curve": "hazard-rate"}, {"k": 2.5}),
}
