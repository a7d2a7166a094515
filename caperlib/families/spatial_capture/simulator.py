"""Simulate a whole spatial survey, as the tables that a user would bring."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from caperlib.core.model import Simulation
from caperlib.errors import InputError
from caperlib.families.spatial_capture.replicates import Surface, each_animal
from caperlib.families.spatial_capture.survey import Captures

INITIALS = np.array(["F", "M"])


def simulate(
    cls: Any,
    detectors: pd.DataFrame,
    *,
    scale: ArrayLike,
    density: ArrayLike = 1.0,
    total: int | None = None,
    detection: ArrayLike = 0.5,
    male_share: float = 0.5,
    unsexed: float = 0.0,
    seed: int | np.random.Generator | None = None,
    **design: Any,
) -> Simulation:
    """Simulate a survey; ``truth`` holds the ``total``, the sexes and every animal's centre.

    ``density`` is one number or one per cell; with a fixed ``total`` it only weights the cells.
    ``scale`` and ``detection`` are one number, or a pair for females and males. A share
    ``unsexed`` of the animals has no sex recorded. ``design`` takes the class's own options,
    such as ``buffer``, ``occasions`` and ``curve``.
    """
    # A model with no detections checks the design, and lays out the state space.
    roles = ["animal", "sex", "detector", *(["occasion"] if "occasions" in design else [])]
    names = {role: design.get(role) or role for role in roles}
    model = cls(pd.DataFrame(columns=list(names.values())), detectors, **design | names)

    highest = 1.0 if model.encounters.binary else 1e6
    density = _checked("density", density, len(model.areas), "one number or one per cell", 0, 1e9)
    detection = _checked("detection", detection, 2, "one number or one per sex", 0, highest)
    scale = _checked("scale", scale, 2, "one number or one per sex", 1e-6, 1e9)
    share = _checked("male_share", male_share, 1, "a share", 0, 1)
    _checked("unsexed", unsexed, 1, "a share", 0, 1)
    with np.errstate(divide="ignore"):
        log_mean = np.log(np.array([1 - share, share]) * density * model.areas)
        log_baseline = np.log(detection)[:, None] + np.zeros(len(model.detectors.effort))
    surface = Surface(model.encounters, log_mean, log_baseline, np.log(scale))

    mean, rng = np.exp(log_mean), np.random.default_rng(seed)
    if total is None:
        centres = surface.draw_centres(rng)
    elif total < 0 or total % 1 or not mean.any():
        raise InputError("total must be a whole number, and some cell must have a density.")
    else:
        centres = rng.multinomial(int(total), mean.ravel() / mean.sum()).reshape(mean.shape)
    captures = surface.draw_captures(centres, rng)
    sex, cell = each_animal(centres)
    animals = model.cells.iloc[cell].set_axis(pd.RangeIndex(1, len(cell) + 1, name="animal"))
    animals = animals.assign(sex=INITIALS[sex], detected=animals.index.isin(captures.animals))
    truth = {
        "total": len(sex),
        "males": int(sex.sum()),
        "females": int((1 - sex).sum()),
        "sex_ratio": float(sex.mean()) if len(sex) else np.nan,
        "density": len(sex) / float(model.areas.sum()),
        "detection": np.exp(surface.log_baseline[:, 0]),
        "scale": np.exp(surface.log_scale),
        "animals": animals,
    }
    return Simulation(capture_table(model, captures, unsexed, rng), truth)


def capture_table(
    model: Any, captures: Captures, unsexed: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulated captures with one row per detection, under the model's column names."""
    names, detectors, counts = model.arguments(), model.detectors, captures.count.astype(int)
    who, where = np.repeat(captures.animal, counts), np.repeat(captures.detector, counts)
    table = pd.DataFrame({names["animal"]: np.array(captures.animals, dtype=int)[who]})
    table[detectors.name] = detectors.rows[detectors.name].to_numpy()[where]
    if model.encounters.binary:
        available = detectors.effort[captures.detector].astype(int)
        when = [rng.permutation(k)[:y] + 1 for k, y in zip(available, counts, strict=True)]
        table[names["occasion"]] = np.concatenate([np.empty(0, dtype=int), *when])
    if model.sex is not None:
        known = rng.random(len(captures.animals)) >= unsexed
        table[model.sex] = pd.Series(INITIALS[captures.sex][who]).where(known[who])
    return table if names["count"] is None else table.assign(**{names["count"]: 1})


def _checked(
    name: str, value: ArrayLike, size: int, shape: str, lowest: float, highest: float
) -> np.ndarray:
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (size,)) or not ((values >= lowest) & (values <= highest)).all():
        raise InputError(f"{name} must be {shape}, from {lowest:g} to {highest:g}.")
    return np.broadcast_to(values, size)
