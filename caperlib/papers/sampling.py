"""Sample a chapter's PyMC model once, and then read its draws from the cache of fits."""

from pathlib import Path
from typing import Any

import numpy as np

from caperlib.errors import InputError
from caperlib.inference import compat
from caperlib.inference.cache import kept
from caperlib.inference.sampling import sample
from caperlib.inference.storage import posterior_from


def cached_sample(
    model: Any, seed: int, options: dict[str, Any], folder: Path | None = None
) -> Any:
    """``cl.sample(model, seed=seed, **options)``, cached in ``folder`` or in the user's cache.

    A model is recognised by its labels, and by its log density and stored variables at one
    arbitrary point. Any change to its data, priors or likelihood changes those.
    """
    from caperlib.inference.density import Density

    names = options.get("var_names") or [x.name for x in [*model.free_RVs, *model.deterministics]]
    density, rng = Density(model, names), np.random.default_rng(0)
    point = np.concatenate(list(density.start.values()), axis=None)
    point += rng.uniform(-0.5, 0.5, len(point))
    variables = density.make_report()(point)
    values = [density.make_logp()(point)[0], variables @ rng.normal(size=len(variables))]
    if not np.isfinite(values).all():
        raise InputError("The model is not finite near its starting point. Try cl.sample.")
    # Rounded, because freshly compiled code can differ from its stored copy in the last digits.
    request = [[f"{x:.11g}" for x in values], names, repr(model.coords), seed, options]
    groups = kept(
        request, __name__, lambda: compat.groups(sample(model, seed=seed, **options)), folder
    )
    return posterior_from(groups)[0]
