import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.removal.kernel import reference


def survey(size, seed):
    table, _ = cl.Removal.simulate(
        size, 4, abundance=8, habitat_effect=0.6, wind_effect=-0.5, stopped=0.2, seed=seed
    )
    model = cl.Removal(
        table, site="site", response="count", abundance="~ habitat", detection="~ wind"
    )
    return model, [np.log(8), 0.6, logit(0.4), -0.5]


PARAMETERS = {"mu": 2.5, "p": np.array([0.3, 0.5, 0.6])}
CASES = {"removal": dict(survey=survey, parameters=PARAMETERS, shape=(3,), chance=reference)}
