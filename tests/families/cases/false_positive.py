import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.false_positive.kernel import reference


def case(b):
    def survey(size, seed):
        table, _ = cl.FalsePositive.simulate(
            size,
            8,
            occupancy=0.5,
            detection=0.6,
            false_positive=0.1,
            certainty=b,
            habitat_effect=0.6,
            wind_effect=-0.5,
            skipped=0.15,
            seed=seed,
        )
        model = cl.FalsePositive(
            table, site="site", response="detected", occupancy="~ habitat", detection="~ wind"
        )
        return model, [0.0, 0.6, logit(0.6), -0.5, logit(0.1), *([logit(b)] if b else [])]

    parameters = {"psi": 0.6, "p": np.array([0.3, 0.5, 0.7]), "f": np.array([0.2, 0.05, 0.1])}
    parameters |= {"b": b} if b else {}
    return dict(survey=survey, parameters=parameters, shape=(3,), chance=reference)


CASES = {"ambiguous": case(0.0), "certain": case(0.4)}
