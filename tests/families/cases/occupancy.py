import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.occupancy.kernel import reference


def survey(size, seed):
    table, _ = cl.Occupancy.simulate(
        size,
        4,
        occupancy=0.6,
        detection=0.4,
        habitat_effect=0.6,
        wind_effect=-0.5,
        skipped=0.15,
        seed=seed,
    )
    model = cl.Occupancy(
        table, site="site", response="detected", occupancy="~ habitat", detection="~ wind"
    )
    return model, [logit(0.6), 0.6, logit(0.4), -0.5]


PARAMETERS = {"psi": 0.7, "p": np.array([0.2, 0.5, 0.6])}
CASES = {"occupancy": dict(survey=survey, parameters=PARAMETERS, shape=(3,), chance=reference)}
