import numpy as np
import pandas as pd
from scipy import stats

import caperlib as cl
from caperlib.families.spatial_capture.kernel import reference

TRAPS = pd.DataFrame(
    {"detector": range(16), "x": np.arange(16) % 4 * 200, "y": np.arange(16) // 4 * 200}
)
SPACE = {"buffer": 600, "spacing": 150}


def survey(size, seed):
    table, _ = cl.SpatialCapture.simulate(
        TRAPS, density=size / 200, scale=150, detection=0.8, seed=seed, **SPACE
    )
    return cl.SpatialCapture(table, TRAPS, **SPACE), np.log([size / 200, 0.8, 150])


def enumerated():
    """One animal seen at two detectors; sum over its cell and the number of animals unseen."""
    traps, cells = TRAPS[:2], pd.DataFrame({"x": [0.0, 300.0], "y": 50.0, "area": [2.0, 3.0]})
    seen = pd.DataFrame({"animal": "a", "detector": [0, 0, 1]})
    density, rate, scale = 0.4, 0.8, 150
    squares = (cells[["x"]].to_numpy() - traps["x"].to_numpy()) ** 2 + 50**2
    mean, share = rate * np.exp(-squares / (2 * scale**2)), cells["area"] / 5
    found, missed = (share @ stats.poisson.pmf(y, mean).prod(axis=1) for y in ([2, 1], [0, 0]))
    n = np.arange(1, 80)
    total = (stats.poisson.pmf(n, 5 * density) * n * found * missed ** (n - 1)).sum()
    formula = reference(np.array([[2, 1]]), [0], density * np.array([[2, 3]]), mean[None], 1)
    model = cl.SpatialCapture(seen, traps, state_space=cells)
    return model.log_likelihood(np.log([density, rate, scale]))[0], np.log([total, formula])


CASES = {"spatial": dict(survey=survey, enumerated=enumerated)}
