"""A simulated survey of the Swiss design. The map is invented: the real one was not obtained."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from caperlib.core.model import Simulation
from caperlib.design.priors import Prior
from caperlib.families.spatial_capture.model import SpatialCapture
from caperlib.families.spatial_capture.state_space import HECTARE
from caperlib.resources import printed_table

AREA = 1769.0  # hectares, in all 44 units; the area of the 39 that were searched is not printed
DROPPINGS = 466
FOUND = {"males": 77, "females": 46, "unsexed": 4}
UNSEXED = FOUND["unsexed"] / sum(FOUND.values())
COORDINATE_UNIT = 5000.0  # the paper divides metres by this
# Subunits, and the centre in kilometres. As in the paper, fragments 5 and 4 hold most birds,
# fragment 6 has six subunits, and neighbours are a few kilometres apart.
FRAGMENTS = {
    1: (4, 1.0, 9.0),
    2: (6, 1.5, 4.5),
    3: (6, 5.0, 1.5),
    4: (18, 5.5, 7.0),
    5: (26, 10.5, 4.5),
    6: (6, 15.0, 1.5),
    7: (6, 10.5, 9.5),
    8: (6, 15.0, 7.5),
}
# The paper's priors are in an appendix that was not obtained. These allow, with 95% probability,
# about 14 to 700 birds, 0.14 to 7 droppings at the centre, and a scale of 130 to 2,000 m.
PRIORS = {
    "density": {"Intercept": Prior("Normal", mu=float(np.log(100 / AREA)), sigma=1)},
    "detection": {"sex": Prior("Normal", mu=0, sigma=1)},
    "scale": {"sex": Prior("Normal", mu=float(np.log(500)), sigma=0.7)},
}
GOLDEN = (np.sqrt(5) - 1) / 2


def published() -> pd.DataFrame:
    """The paper's Table 2, with the two scales converted to metres."""
    table = printed_table("swiss_estimates").set_index("quantity").drop(columns="printed_as")
    table.loc[["scale_female", "scale_male"]] *= COORDINATE_UNIT
    return table


def landscape() -> pd.DataFrame:
    """78 subunits of unequal area in 8 fragments, each fragment a compact spiral.

    >>> len(landscape()), round(landscape()["area"].sum())
    (78, 1769)
    """
    fragment = np.repeat(list(FRAGMENTS), [size for size, *_ in FRAGMENTS.values()])
    # Multiples of an irrational number spread the areas evenly, with no seed to choose.
    area = 0.6 + 0.8 * (np.arange(len(fragment)) * np.sqrt(2) % 1)
    table = pd.DataFrame({"subunit": np.arange(1, len(area) + 1), "fragment": fragment})
    table["area"] = AREA * area / area.sum()
    within = table.groupby("fragment")["area"]
    radius = np.sqrt((within.cumsum() - table["area"] / 2) * HECTARE / np.pi)
    angle = 2 * np.pi * GOLDEN * within.cumcount()
    east, north = 1000 * np.array([FRAGMENTS[f][1:] for f in fragment]).T
    return table.assign(x=east + radius * np.cos(angle), y=north + radius * np.sin(angle))


def expected_droppings(rates: Any, scales: Any) -> float:
    """The expected droppings at an effort of 1, for the published numbers of each sex."""
    table, birds = landscape(), published().loc[["females", "males"], "mean"]
    squared = cdist(table[["x", "y"]], table[["x", "y"]], "sqeuclidean")
    share = table["area"].to_numpy() / AREA
    return sum(
        number * rate * float(share @ np.exp(-squared / (2 * scale**2)).sum(axis=1))
        for number, rate, scale in zip(birds, rates, scales, strict=True)
    )


def detection_estimates() -> tuple[np.ndarray, np.ndarray]:
    """The published baseline rates, and scales in metres, of females and males."""
    mean = published()["mean"]
    rates, scales = mean[["rate_female", "rate_male"]], mean[["scale_female", "scale_male"]]
    return rates.to_numpy(), scales.to_numpy()


@functools.cache
def effort() -> float:
    """The search effort at which the invented landscape yields the paper's sample, on average."""
    return DROPPINGS / expected_droppings(*detection_estimates())


def design() -> dict[str, Any]:
    """The options of :class:`SpatialCapture` that describe the search."""
    return {"detector": "subunit", "state_space": landscape(), "bounded": True, "effort": effort()}


def simulate(seed: int | np.random.Generator | None = None) -> Simulation:
    """One survey of 137 birds at the published estimates: a row per dropping, and the truth.

    Each dropping falls at random in one of two ``round``s, which only model M0 uses.

    >>> simulate(seed=1).truth["total"]
    137
    """
    rng, mean = np.random.default_rng(seed), published()["mean"]
    rates, scales = detection_estimates()
    droppings, truth = SpatialCapture.simulate(
        landscape(), total=round(mean["total"]), male_share=mean["male_share"], detection=rates,
        scale=scales, unsexed=UNSEXED, seed=rng, animal="bird", **design(),
    )  # fmt: skip
    return Simulation(droppings.assign(round=rng.integers(1, 3, len(droppings))), truth)


def model(droppings: pd.DataFrame, **changes: Any) -> SpatialCapture:
    """The paper's model: counts by subunit, with a rate and a scale for each sex."""
    options: dict[str, Any] = {
        "animal": "bird",
        "sex": "sex",
        "detection": "~ 0 + sex",
        "scale": "~ 0 + sex",
        "priors": PRIORS,
    }
    return SpatialCapture(droppings, landscape(), **design() | options | changes)
