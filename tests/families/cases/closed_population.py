import itertools

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import caperlib as cl
from caperlib.families.closed_population.kernel import reference

NAMES = {"individual": "individual", "occasion": "occasion", "response": "detected"}


def survey(size, seed):
    table, _ = cl.ClosedPopulation.simulate(size, 5, detection=0.3, seed=seed)
    augment = 3 * size - table["individual"].nunique()
    return cl.ClosedPopulation(table, augment=augment, **NAMES), [logit(0.3), logit(1 / 3)]


def enumerated():
    y, theta = np.array([[1, 0], [1, 1], [0, 0], [0, 0]]), np.array([0.3, -0.4])
    table = pd.DataFrame(
        {"individual": [1, 1, 2, 2], "occasion": [1, 2] * 2, "detected": y[:2].ravel()}
    )
    (p, psi), total = expit(theta), 0.0
    for z in map(np.array, itertools.product([0, 1], repeat=4)):
        seen = z[:, None] * p
        total += np.where(z, psi, 1 - psi).prod() * np.where(y, seen, 1 - seen).prod()
    formula = reference(y[:2], [0, 0], 2, psi, np.ones(1), np.ones(1), np.full((1, 1, 2), p))
    model = cl.ClosedPopulation(table, augment=2, **NAMES)
    return model.log_likelihood(theta)[0], np.log([total, formula])


CASES = {"closed": dict(survey=survey, enumerated=enumerated)}
