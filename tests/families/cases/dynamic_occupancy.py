import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.dynamic_occupancy.kernel import reference


def survey(size, seed):
    rates = {"occupancy": 0.5, "colonization": 0.2, "extinction": 0.3, "detection": 0.6}
    table, _ = cl.DynamicOccupancy.simulate(
        size, 3, 3, **rates, wind_effect=-0.5, skipped=0.15, seed=seed
    )
    model = cl.DynamicOccupancy(
        table, site="site", response="detected", season="season", detection="~ wind"
    )
    return model, [*logit(list(rates.values())), -0.5]


PARAMETERS = {
    "psi": 0.6,
    "gamma": np.array([0.1, 0.4]),
    "epsilon": np.array([0.3, 0.2]),
    "p": np.array([[0.5, 0.7], [0.4, 0.8], [0.6, 0.3]]),
}
CASES = {"dynamic": dict(survey=survey, parameters=PARAMETERS, shape=(3, 2), chance=reference)}
