"""The PyMC distribution that any :class:`Likelihood` becomes."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import convert_shape, convert_size
from pymc.logprob.abstract import _logprob
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from caperlib.core.layout import Layout, full_shape, lay_out
from caperlib.core.likelihood import NONE, Likelihood, Predictors
from caperlib.core.ops import Arrange, OfLength, SiteKernel
from caperlib.errors import InputError

# Stands in for infinity on the link scale, so that a probability may be exactly 0 or 1.
_LINK_LIMIT = 700.0


class SurveyRV(RandomVariable):
    """The random variable behind every family's distribution.

    Its inputs are the ``parts`` on the link scale, ``surveyed``, and an array of zeros that gives
    the shape of the responses. In the long layout, the site and season indices follow.
    """

    __props__ = (*RandomVariable.__props__, "likelihood", "parts", "long")  # type: ignore[assignment]
    dtype = "int64"

    def __init__(self, likelihood: Likelihood, parts: tuple[str, ...], long: bool, **rest: Any):
        self.likelihood, self.parts, self.long = likelihood, parts, long
        name = type(likelihood).__name__.removesuffix("Likelihood")
        self._print_name = name, rf"\operatorname{{{name}}}"
        axes = 2 if likelihood.seasonal and not long else 1
        ranks = [_rank(likelihood.parameters[part].per, axes, long) for part in parts]
        ranks += [axes, axes, *[1] * (2 * long)]
        core = [f"({','.join(f'a{i}_{j}' for j in range(rank))})" for i, rank in enumerate(ranks)]
        signature = f"{','.join(core)}->{core[len(parts) + 1]}"
        super().__init__(**{"name": f"caperlib_{name}", "signature": signature} | rest)

    def split(self, parameters: Any) -> tuple[dict[str, Any], list[Any]]:
        """The predictors by name, and what :func:`lay_out` needs besides a shape."""
        design = list(parameters[len(self.parts) :])
        return dict(zip(self.parts, parameters, strict=False)), design if self.long else design[:1]

    def arrange(self, parameters: Any, shape: tuple[int, ...]) -> tuple[Layout, Predictors]:
        """Numerical ``parameters`` as the likelihood takes them, for responses of this shape."""
        eta, design = self.split(parameters)
        layout = lay_out(self.likelihood, shape, *design)
        for name, values in eta.items():
            per = self.likelihood.parameters[name].per
            values = np.broadcast_to(values, full_shape(per, shape, layout.sites, layout.seasons))
            eta[name] = values.ravel()[layout.cells] if per == "visit" else values.flatten()
        return layout, eta

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:  # type: ignore[override]
        *parameters, size = arguments
        if size is None:
            pairs = zip(parameters, self.ndims_params, strict=True)
            size = np.broadcast_shapes(*(x.shape[: x.ndim - rank] for x, rank in pairs))
        shape = (*map(int, size), *parameters[len(self.parts) + 1].shape[-self.ndim_supp :])
        layout, eta = self.arrange(parameters, shape)
        responses = np.zeros(shape, np.int64)
        responses.flat[layout.cells] = self.likelihood.draw(eta, layout.unit, rng)
        return responses


def _rank(per: str | int, axes: int, long: bool) -> int:
    """How many of a parameter's last axes belong to one draw."""
    return axes if per == "visit" else (per != "site") + long


@_logprob.register(SurveyRV)
def _logp_by_site(
    op: SurveyRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any
) -> Any:
    likelihood, (eta, design), (value,) = op.likelihood, op.split(parameters), values
    if not op.long:
        value = _repeated_as_needed(value, op, parameters)
    count, sites, seasons, valid, cells, site, *data = Arrange(likelihood)(value, *design)  # type: ignore[misc]
    # Use static lengths where possible, so that the graph does not depend on the responses.
    shape = [count] if op.long else [n or value.shape[i] for i, n in enumerate(value.type.shape)]
    of_sites = [sites] if op.long else shape[: -op.ndim_supp]
    flat = dict.fromkeys(likelihood.parameters, pt.constant(NONE))
    for name, x in eta.items():
        per = likelihood.parameters[name].per
        full = full_shape(per, shape, of_sites, seasons)
        if x.ndim < len(full) or any(x.broadcastable):
            x = pt.broadcast_to(x, full)
        # Kernels do not check the lengths of arrays.
        if len(full) == x.ndim == 1:
            x = OfLength()(x, *full)
        elif full:
            x = pt.specify_shape(x, full)
        flat[name] = x.ravel()[cells] if per == "visit" and not _in_order(design) else x.ravel()
    loglik = SiteKernel(likelihood, op.parts).make_node(site, *data, *flat.values()).outputs[0]
    by_site = pt.where(valid, loglik, -np.inf)
    return check_parameters(
        by_site if len(of_sites) == 1 else by_site.reshape(of_sites, ndim=len(of_sites)),
        ~pt.isnan(loglik),
        msg="probabilities from 0 to 1, and means of 0 or more",
    )


def _in_order(design: list[Any]) -> bool:
    """Whether constants show that every visit was made, and that visits are sorted by unit.

    The graph then needs no indexing, so it compiles sooner and runs faster.
    """
    if not all(isinstance(x, Constant) for x in design[:3]):
        return False
    surveyed, *index = (x.data for x in design[:3])
    order = np.lexsort(np.broadcast_arrays(*index[::-1])) if index else np.zeros(0)
    return bool(surveyed.all() and (np.diff(order) > 0).all())


def _repeated_as_needed(value: Any, op: SurveyRV, parameters: Any) -> Any:
    """Broadcast one site's responses against the parameters of many.

    In every other case the result depends on no parameter, so the responses are prepared only once.
    """
    batch = parameters[0].ndim - op.ndims_params[0]
    value = pt.atleast_Nd(value, n=batch + op.ndim_supp)
    lead, shape = value.ndim - op.ndim_supp - batch, list(value.shape)
    wider = {
        lead + axis: x.shape[axis]
        for x in parameters
        for axis in range(batch)
        if value.broadcastable[lead + axis] and not x.broadcastable[axis]
    }
    return (
        pt.broadcast_to(value, [wider.get(i, n) for i, n in enumerate(shape)]) if wider else value
    )


@_support_point.register(SurveyRV)
def _nothing_seen(op: SurveyRV, rv: Any, *_: Any) -> Any:
    return pt.zeros_like(rv)


class SurveyDistribution(pm.Discrete):
    """Responses from repeated visits, with each site's hidden state summed out.

    ``logp`` has one value per site. Responses are laid out in one of two ways.

    - **Wide**: the last axis is visits, after seasons if the family links them; the axes before
      are sites. A parameter of sites broadcasts against those axes alone, and a parameter of visits
      against the responses, so one that varies by site needs the shape ``(sites, 1)``.
    - **Long**, if ``site`` is given: responses and parameters of visits are vectors.

    Args:
        surveyed: False for a visit that was not made. It adds nothing to ``logp``, and is 0 in
            draws. Blanks (NaN) in ``observed`` mean the same.
        site: The position of each response's site, from 0, in the parameters of sites.
        season: The position of its season, from 0, if the family links seasons.
        sites: How many there are, if the last of them has no response. Likewise ``seasons``.
    """

    rv_type = SurveyRV

    def __new__(cls, name: str, *arguments: Any, observed: Any = None, **options: Any) -> Any:
        if observed is not None and not isinstance(observed, Variable):
            observed, options["surveyed"] = _without_blanks(observed, options.get("surveyed"))
            options["_observed"] = observed
            observed = np.nan_to_num(observed, posinf=0, neginf=0).astype(np.int64)
        return super().__new__(cls, name, *arguments, observed=observed, **options)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        likelihood: Likelihood,
        eta: Mapping[str, Any],
        *,
        surveyed: Any = None,
        site: Any = None,
        season: Any = None,
        sites: int | None = None,
        seasons: int | None = None,
        shape: Any = None,
        size: Any = None,
        _observed: np.ndarray | None = None,
        **options: Any,
    ) -> Any:
        """``eta`` holds the likelihood's parameters by name, on the link scale."""
        # PyTensor's Numba backend calls NumPy's generator through Python, and would warn of it.
        warnings.filterwarnings("ignore", "Numba will use object mode to run SurveyRV")
        if _observed is not None and not (possible := likelihood.possible(_observed)).all():
            where = tuple(map(int, np.argwhere(~possible)[0]))
            raise InputError(
                f"observed holds {_observed[where]:g} at {where}, where {likelihood.response_kind} "
                "belongs. For a visit that was not made, use NaN or surveyed=."
            )
        if (season is not None) != (likelihood.seasonal and site is not None):
            raise InputError("season= goes with site=, in the families that link seasons.")
        if shape is not None and size is not None:
            raise InputError("Give shape or size, not both.")
        parts = tuple(name for name in likelihood.parameters if eta.get(name) is not None)
        op = SurveyRV(likelihood, parts, site is not None)
        given = [_tensor(eta[name]).astype("float64") for name in parts]
        given.append(_tensor(True if surveyed is None else surveyed).astype("bool"))
        given = [pt.atleast_Nd(x, n=n) for x, n in zip(given, op.ndims_params, strict=False)]
        if op.long:
            return _call(op, [*given, *_index(op, given, site, season, sites, seasons)], **options)
        if shape is None:
            size, event = convert_size(size), _event_shape(op, given)
        elif len(shape := tuple(convert_shape(shape))) < op.ndim_supp:  # type: ignore[arg-type]
            raise InputError("The responses need the axes sites, seasons and visits, or site=.")
        else:
            size, event = shape[: -op.ndim_supp], shape[-op.ndim_supp :]
        _check_shapes(op, given, shape)
        return _call(op, [*given, pt.zeros(event, "int8")], size=size, **options)


def _call(op: SurveyRV, parameters: list[Any], **options: Any) -> Any:
    """Create the variable through a new class, since PyMC expects one for each ``Op``."""
    own: Any = type(op.name, (pm.Distribution,), {"rv_op": op})
    return own.dist(parameters, **options)


def on_link(required: bool = True, **given: Any) -> Any:
    """A parameter on the link scale, from one of two ways to give it: ``p=`` or ``logit_p=``."""
    (name, natural), (linked_name, linked) = given.items()
    if (natural is None) == (linked is None) and (required or natural is not None):
        raise InputError(f"Give either {name} or {linked_name}.")
    if natural is None:
        return None if linked is None else _tensor(linked)
    x = _tensor(natural).astype("float64")
    x = pt.log(x / (1 - x)) if linked_name.startswith("logit") else pt.log(x)
    return pt.clip(x, -_LINK_LIMIT, _LINK_LIMIT)


def _tensor(values: Any) -> Any:
    # PyTensor would store 0.5 in single precision.
    return pt.as_tensor(
        values if isinstance(values, Variable | list | tuple) else np.asarray(values)
    )


def _without_blanks(observed: Any, surveyed: Any) -> tuple[np.ndarray, Any]:
    """Replace blanks by ``surveyed``, so that PyMC does not impute them, and keep floats.

    A response such as 2.5 can then be refused, where PyMC would silently truncate it.
    """
    if isinstance(observed, pd.DataFrame | pd.Series):
        observed = observed.astype(float)
    y = np.ma.filled(np.ma.asarray(observed).astype(float), np.nan)
    if surveyed is None:
        surveyed = ~np.isnan(y) if np.isnan(y).any() else True
    if isinstance(surveyed, Variable):
        return y, surveyed
    made = np.asarray(surveyed)
    if not np.isin(made, (0, 1)).all() or not _broadcasts(made.shape, y.shape):
        raise InputError(f"surveyed must hold True or False, in the shape {y.shape} of observed.")
    return np.where(made, y, 0.0), made.astype(bool)


def _broadcasts(own: Any, full: Any) -> bool:
    """Whether shape ``own`` can broadcast to ``full``. An unknown length is assumed to fit."""
    pairs = zip(own[::-1], full[::-1], strict=False)
    return len(own) <= len(full) and all(None in (a, b) or a in (1, b) for a, b in pairs)


def _check_shapes(op: SurveyRV, given: list[Any], shape: Any) -> None:
    if shape is None:
        return
    known = [int(n) if isinstance(n, int | np.integer) else None for n in shape]
    seasons = known[-2] if op.likelihood.seasonal else None
    for name, x in zip(op.parts, given, strict=False):
        per = op.likelihood.parameters[name].per
        full = full_shape(per, known, known[: -op.ndim_supp], seasons or 0)
        full = tuple(None if n == -1 else n for n in full)
        if not _broadcasts(x.type.shape, full):
            raise InputError(
                f"{name} has the shape {x.type.shape}, which does not broadcast to {full}. If the "
                "responses are one vector, give the site of each with site=."
            )


def _event_shape(op: SurveyRV, given: list[Any]) -> list[Any]:
    """The numbers of seasons and of visits, inferred from the shapes of the parameters."""
    event: list[Any] = [1] * op.ndim_supp
    kinds = [*(op.likelihood.parameters[name].per for name in op.parts), "visit"]
    for per, x in zip(kinds, given, strict=True):
        if per == "step" and not x.broadcastable[-1]:
            event[0] = x.shape[-1] + 1
        for axis in range(-op.ndim_supp, 0) if per == "visit" else ():
            event[axis] = event[axis] if x.broadcastable[axis] else x.shape[axis]
    return event


def _index(op: SurveyRV, given: list[Any], site: Any, season: Any, *counts: Any) -> list[Any]:
    codes: list[Any] = [
        x if isinstance(x, Variable) else np.asarray(x)
        for x in (site, 0 if season is None else season)
    ]
    if codes[0].ndim != 1 or not all("int" in str(own.dtype) for own in codes):
        raise InputError("site and season must be vectors of positions, as pd.factorize gives.")
    if any(x.ndim > rank for x, rank in zip(given, op.ndims_params, strict=False)):
        raise InputError("With site=, a parameter has one value per site or per visit.")
    codes = [pt.atleast_1d(pt.as_tensor(own.astype("int64"))) for own in codes]
    lengths = [own.max() + 1 if n is None else n for own, n in zip(codes, counts, strict=True)]
    return [*codes, pt.stack(lengths).astype("int64")]
