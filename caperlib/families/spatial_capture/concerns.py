"""Notice when the detections or the state space cannot support an estimate of density."""

from typing import Any

import numpy as np

from caperlib.core.identifiability import FEW_REPEATS, LEAN, NO_DETECTIONS, Unbounded
from caperlib.data.columns import listing
from caperlib.data.validate.unused_columns import pooled_captures
from caperlib.families.spatial_capture.replicates import Surface
from caperlib.families.spatial_capture.state_space import HECTARE
from caperlib.families.spatial_capture.survey import SEXES

EDGE_SHARE = 0.01  # of the best cell's chance of detection, tolerated in the remotest cell
WIDEST_CELL = 1.5  # in units of sigma
SMALLEST_ARRAY = 10.0  # metres
# The distance, in units of sigma, beyond which about 0.1% of an animal's detections lie.
REACH = {2: 4, 1: 9}
NO_RECAPTURES = Unbounded(
    "No animal was detected twice, so the data do not bound density: any figure for it is "
    "arbitrary or comes from the priors."
)


def concerns(model: Any, surface: Surface) -> list[str]:
    """Warnings about the data, and then about the state space at the estimates, ``surface``."""
    captures, detectors, given = model.captures, model.detectors, model.arguments()
    messages, pooled = [], pooled_captures(given["detections"], given["occasion"])
    if detectors.dropped.any():
        messages.append(
            f"Dropped detectors {listing(detectors.table[detectors.name][detectors.dropped], 5)}, "
            f"which have a blank covariate, and their {captures.dropped} detections."
        )
    if not captures.animals:
        return [*messages, NO_DETECTIONS, *pooled]
    if captures.count.sum() == len(captures.animals):
        messages.append(NO_RECAPTURES)
    elif (moved := (np.bincount(captures.animal) > 1).sum()) < FEW_REPEATS:
        messages.append(
            f"Only {moved} animals were detected at more than one detector, and those are what "
            f"measure the scale of movement, and so density. {LEAN}"
        )
    if absent := [name for g, name in enumerate(SEXES) if model.sex and g not in captures.sex]:
        messages.append(f"No detected animal is known to be {' or '.join(absent)}. {LEAN}")
    if 0 < np.ptp(detectors.positions, axis=0).max() < SMALLEST_ARRAY:
        messages.append(
            f"All the detectors lie within {SMALLEST_ARRAY:g} m. Coordinates must be in metres, "
            "not in degrees or kilometres."
        )
    messages += pooled

    data = surface.data
    with np.errstate(all="ignore"):
        scale, rate = np.exp(surface.log_scale), surface.rates()
        seen = -np.expm1((np.log1p(-rate) if data.binary else -rate) @ data.effort)
    if not given["bounded"] and (seen.min(axis=1) > EDGE_SHARE * seen.max(axis=1)).any():
        messages.append(
            "The state space is too small: even in its remotest cell an animal has a "
            f"{seen.min(axis=1).max():.1%} chance of detection, so animals from outside are "
            f"counted in and density is too high. Try a buffer of {REACH[data.power]} times the "
            f"scale, about {REACH[data.power] * scale.max():,.0f} m. If the habitat really ends "
            "there, say so with bounded=True."
        )
    width = np.sqrt(np.median(model.areas) * HECTARE)
    if width > WIDEST_CELL * scale.min():
        messages.append(
            f"The state space is too coarse: its cells are about {width:,.0f} m wide, and the "
            f"scale of movement is {scale.min():,.0f} m. Use cells no wider than the scale."
        )
    return messages
