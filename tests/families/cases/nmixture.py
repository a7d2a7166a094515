import numpy as np
from scipy.special import logit

import caperlib as cl
from caperlib.families.nmixture.kernel import reference


def case(mixture, simulated, true, parameters):
    def survey(size, seed):
        table, _ = cl.NMixture.simulate(
            size,
            4,
            abundance=5,
            detection=0.6,
            habitat_effect=0.6,
            wind_effect=-0.5,
            skipped=0.15,
            seed=seed,
            **simulated,
        )
        model = cl.NMixture(
            table,
            site="site",
            response="count",
            mixture=mixture,
            abundance="~ habitat",
            detection="~ wind",
        )
        return model, [np.log(5), 0.6, logit(0.6), -0.5, *true]

    parameters = {"mu": 2.0, "p": np.array([0.3, 0.6]), **parameters}
    return dict(survey=survey, parameters=parameters, shape=(2,), chance=reference)


CASES = {
    "poisson": case("poisson", {}, [], {}),
    "negbin": case("negbin", {"size": 2.0}, [np.log(2)], {"alpha": 1.5}),
    "zip": case("zip", {"zero_share": 0.3}, [logit(0.3)], {"psi": 0.8}),
}
