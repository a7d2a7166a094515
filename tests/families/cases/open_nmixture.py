import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.open_nmixture.kernel import reference


def case(dynamics, rates, true, parameters):
    def survey(size, seed):
        effects = {"habitat_effect": 0.6, "wind_effect": -0.5}
        table, _ = cl.OpenNMixture.simulate(
            size, 3, 3, abundance=3, detection=0.6, **rates, **effects, skipped=0.15, seed=seed
        )
        model = cl.OpenNMixture(
            table,
            site="site",
            response="count",
            season="season",
            dynamics=dynamics,
            abundance="~ habitat",
            detection="~ wind",
        )
        return model, [np.log(3), 0.6, *true, logit(0.6), -0.5]

    parameters = {"mu": 1.2, "p": np.array([[0.5, 0.7], [0.4, 0.8], [0.6, 0.3]]), **parameters}
    return dict(survey=survey, parameters=parameters, shape=(3, 2), chance=reference)


CASES = {
    "open-constant": case(
        "constant",
        {"recruitment": 1.2, "survival": 0.6},
        [np.log(1.2), logit(0.6)],
        {"gamma": np.array([0.3, 0.7]), "omega": np.array([0.8, 0.4])},
    ),
    "open-trend": case("trend", {"growth": 0.9}, [np.log(0.9)], {"growth": np.array([0.7, 1.3])}),
}
