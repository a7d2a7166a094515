import numpy as np

import caperlib as cl
from caperlib.families.double_observer.kernel import reference


def survey(size, seed):
    table, _ = cl.DoubleObserver.simulate(
        size, abundance=6, observer_effect=0.7, habitat_effect=0.6, wind_effect=-0.5, seed=seed
    )
    model = cl.DoubleObserver(
        table, site="site", response="count", abundance="~ habitat", detection="~ observer + wind"
    )
    return model, [np.log(6), 0.6, 0.0, 0.7, -0.5]


PARAMETERS = {"mu": 2.5, "p": np.array([0.3, 0.6])}
CASES = {
    "double-observer": dict(survey=survey, parameters=PARAMETERS, shape=(3,), chance=reference)
}
