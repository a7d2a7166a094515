import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.royle_nichols.kernel import reference


def survey(size, seed):
    table, _ = cl.RoyleNichols.simulate(
        size,
        5,
        abundance=1.5,
        detection=0.25,
        habitat_effect=0.6,
        wind_effect=-0.5,
        skipped=0.15,
        seed=seed,
    )
    model = cl.RoyleNichols(
        table, site="site", response="detected", abundance="~ habitat", detection="~ wind"
    )
    return model, [np.log(1.5), 0.6, logit(0.25), -0.5]


PARAMETERS = {"mu": 1.3, "p": np.array([0.2, 0.5, 0.6])}
CASES = {"royle-nichols": dict(survey=survey, parameters=PARAMETERS, shape=(3,), chance=reference)}
