"""Fits by NUTS."""

import itertools
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from caperlib.core.latent import summarise
from caperlib.core.model import OBSERVATION, RESPONSE, Model
from caperlib.core.visits import RepeatedVisits
from caperlib.data.columns import listing
from caperlib.design.coefficients import by_prior
from caperlib.design.parameters import Parameters
from caperlib.errors import InputError, warn_user
from caperlib.inference import compat
from caperlib.inference.diagnostics import convergence_warnings, diagnose, divergences
from caperlib.inference.direct import Direct, is_plain
from caperlib.inference.estimates import Estimates
from caperlib.inference.nuts import Settings, run_nuts
from caperlib.inference.sampling import Point, sample

# How many whole draws to keep for checks when effects per visit are not stored.
WHOLE_DRAWS = 200


class Posterior(Estimates):
    """A posterior.

    Attributes:
        posterior: The draws, as an ``xarray.Dataset``.
        diagnostics: R-hat and effective sample sizes of the coefficients and standard deviations.
        divergences: How many draws ended in a divergence.
        additions: What had been added to ``model.pymc`` when it was sampled.
        included: Which of ``model.sites`` were not held out.
    """

    method = "bayes"

    def __init__(self, model: Model, idata: Any, whole_draws: np.ndarray | None = None) -> None:
        self.model, self.whole_draws = model, whole_draws
        self.groups, parameters = compat.groups(idata), model.parameters
        self.posterior = self.groups["posterior"]
        self.additions = json.loads(self.posterior.attrs.get("additions", "[]"))
        held = json.loads(self.posterior.attrs.get("held_out", "[]"))
        self.included = ~np.isin(np.arange(len(model.sites)), held)
        names, reported = parameters.table, parameters.reported
        self.scalars = self._stack([n for n, (at, _) in reported.items() if at.start < len(names)])
        self.theta = self._stack(list(reported)) if whole_draws is None else whole_draws
        self.posterior = self.groups["posterior"] = with_free(parameters, self.posterior)
        by_chain = self.scalars.reshape(self.posterior.sizes["chain"], -1, len(names))
        labels = names["part"] + ": " + names["term"]
        self.diagnostics = diagnose(dict(zip(labels, np.moveaxis(by_chain, -1, 0), strict=True)))
        self.divergences = divergences(idata)
        self.coefficients = self.summary()[["part", "term", "estimate", "se"]]
        self.warnings = self._with_spread(model.concerns(self.theta))
        for gp in parameters.processes:
            self.warnings += gp.smooth.concerns(float(np.median(self.scalars[:, gp.sd + 1])))
        self.warnings += convergence_warnings(self.diagnostics, self.divergences)
        if lost := [name for name in self.additions if name not in model.additions]:
            self.warnings.append(
                f"The draws reflect {listing(lost, 5)}, added to model.pymc, but the saved model "
                "does not. Add them again before any refit."
            )

    @property
    def idata(self) -> Any:
        """The draws, free variables included, and sampler statistics, as PyMC would return them."""
        if self.whole_draws is not None:
            warn_user(
                "fit.idata lacks the effects per visit, so PyMC would draw them from their prior. "
                "For predictions use fit.to_arviz(), or fit with keep_visit_effects=True."
            )
        return self._idata

    @cached_property
    def _idata(self) -> Any:
        return compat.inference_data(**self.groups)

    def to_arviz(self, *, every: int = 1, seed: int | None = 0) -> Any:
        """``idata``, with ``log_likelihood`` by site and ``posterior_predictive``.

        The variable ``response`` follows the rows of ``model.response_labels()``. Sites that were
        held out have no log-likelihood. If effects per visit were not all stored, the result has
        only the draws for which they were.

        Args:
            every: Keep one draw in this many, to save memory.
            seed: For the predictive draws.
        """
        groups, theta = self._whole_groups(every)
        model, rng = self.model, np.random.default_rng(seed)
        drawn = [model.draw_response(model.parameters.predictors(row), rng) for row in theta]
        dims, coords = {OBSERVATION: np.arange(model.observed.size)}, groups["posterior"].coords
        groups["observed_data"] = _observed_data(model)
        groups["posterior_predictive"] = _by_draw(drawn, coords, dims)
        return compat.inference_data(**groups)

    def with_log_likelihood(self) -> Any:
        """What :meth:`to_arviz` returns, without the work of simulating."""
        return compat.inference_data(**self._whole_groups(1)[0])

    def _whole_groups(self, every: int) -> tuple[dict[str, Any], np.ndarray]:
        """The groups, log-likelihood and ``theta`` of the draws that have all their effects."""
        if every < 1:
            raise InputError(f"every must be 1 or more, not {every}.")
        chains, draws = (self.posterior.sizes[dim] for dim in ("chain", "draw"))
        step = 1 if self.whole_draws is None else _whole_step(chains, draws)
        theta = self.theta.reshape(chains, -1, self.theta.shape[1])[:, ::every]
        chosen = {"draw": slice(None, None, step * every)}
        groups = {n: own.isel(chosen, missing_dims="ignore") for n, own in self.groups.items()}
        for term in self.model.parameters.random:
            effects = {term.variable: (["chain", "draw", *term.dims], theta[..., term.where])}
            groups["posterior"] = groups["posterior"].assign(effects).assign_coords(term.dims)
        groups["posterior"] = with_free(self.model.parameters, groups["posterior"])
        theta = theta.reshape(-1, theta.shape[-1])
        loglik = [self.model.site_log_likelihood(row)[self.included] for row in theta]
        sites = {"site": pd.Index(self.model.sites)[self.included].to_numpy()}
        groups["log_likelihood"] = _by_draw(loglik, groups["posterior"].coords, sites)
        return groups, theta

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Posterior mean (``estimate``), sd (``se``), credible interval and diagnostics."""
        convergence = self.diagnostics[["r_hat", "ess_bulk", "ess_tail"]].reset_index(drop=True)
        convergence[["ess_bulk", "ess_tail"]] = convergence.iloc[:, 1:].fillna(0).astype(int)
        names = self.model.parameters.table[["part", "term"]]
        return names.join(summarise(self.scalars, interval)).join(convergence)

    def draws(self, part: str, term: str) -> np.ndarray:
        return self.scalars[:, self.position(part, term)]

    def effects(self, part: str, group: str) -> Any:
        """Draws of a random term's effects, as a ``DataArray`` over chain, draw and level."""
        variable = self._random_term(part, group).variable
        if variable not in self.posterior:
            raise InputError("Effects per visit were not stored. Fit with keep_visit_effects=True.")
        return self.posterior[variable].rename({f"{variable}_level": "level"})

    def _stack(self, names: list[str]) -> np.ndarray:
        count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        return np.hstack([self.posterior[name].values.reshape(count, -1) for name in names])

    def _headline(self) -> str:
        sizes = self.posterior.sizes
        return f"NUTS: {sizes['chain']} chains of {sizes['draw']:,} draws; 95% credible intervals"


def with_free(parameters: Parameters, posterior: Any) -> Any:
    """A dataset of reported variables, with the free ones that they imply.

    PyMC draws from its prior any free variable that a trace lacks.
    """
    free = parameters.free({name: own.values for name, own in posterior.items()})
    coords = {dim: list(labels) for dims, _ in free.values() for dim, labels in dims.items()}
    variables = {name: (("chain", "draw", *dims), values) for name, (dims, values) in free.items()}
    return posterior.assign(variables).assign_coords(coords)


def sample_model(
    model: Model,
    seed: int | None,
    keep_visit_effects: bool,
    included: np.ndarray | None,
    options: Mapping[str, Any],
) -> tuple[dict[str, Any], np.ndarray | None]:
    """Sample the posterior, on the ``included`` sites if given, as :class:`Posterior` takes it."""
    parameters = model.parameters
    low_rank = _has_ridges(parameters)
    settings = Settings.of({"low_rank": low_rank, "target_accept": 0.9, **options})
    hidden = [t.variable for t in parameters.random if t.per_visit and not keep_visit_effects]
    route = _sample_directly if is_plain(model) else _sample_graph
    groups, whole = route(model, seed, included, settings, hidden)
    held = [] if included is None else np.flatnonzero(~included).tolist()
    called = ", ".join(f"{name}={value}" for name, value in {"seed": seed, **options}.items())
    groups["posterior"].attrs.update(
        additions=json.dumps(model.additions), held_out=json.dumps(held), options=called
    )
    return groups, whole if hidden else None


def _has_ridges(parameters: Parameters) -> bool:
    """Whether the sampler should learn correlations, which costs more among many parameters.

    It should for a model of coefficients alone, which are few and often correlated. It should also
    for crossed terms, and for centred effects that share a part with another random intercept.
    """
    if parameters.size == len(parameters.table) or parameters.crossed:
        return True
    intercepts = [t for t in parameters.random if (t.grouping.values == 1).all()]
    pairs = itertools.permutations([t for t in intercepts if not t.per_visit], 2)
    return any(one.part is other.part and one.centring for one, other in pairs)


def _sample_directly(
    model: Model, seed: int | None, included: np.ndarray | None, settings: Settings, hidden: list
) -> tuple[dict[str, Any], np.ndarray]:
    target, reported = Direct(model, included), model.parameters.reported
    # As in PyMC's own traces, the standard deviations come first.
    names = sorted(reported, key=lambda name: bool(reported[name][1]))
    stored = {name: reported[name][1] for name in names if name not in hidden}
    every = _whole_step(settings.chains, settings.draws) if hidden else None
    groups, whole = run_nuts(target, target.starting_region(), stored, seed, settings, every)
    if isinstance(model, RepeatedVisits):
        groups["observed_data"] = _observed_data(model)
    return groups, whole


def _sample_graph(
    model: Model, seed: int | None, included: np.ndarray | None, settings: Settings, hidden: list
) -> tuple[dict[str, Any], np.ndarray]:
    built, reported = model.pymc, model.parameters.reported
    if included is not None and RESPONSE not in built.named_vars:
        raise InputError("Sites can be held out only where the likelihood is a distribution.")
    # The free variables follow from the reported ones, at less cost than storing them now.
    implied = model.parameters.free(
        {name: np.zeros((0, *map(len, dims.values()))) for name, (_, dims) in reported.items()}
    )
    names = [variable.name for variable in [*built.free_RVs, *built.deterministics]]
    whole: list[np.ndarray] = []

    def keep(point: Point) -> None:
        whole.append(np.concatenate([point[name] for name in reported], axis=None))

    idata = sample(
        built,
        seed=seed,
        var_names=[name for name in dict.fromkeys([*names, *reported]) if name not in implied],
        start=_starting_points(model),
        hidden=hidden,
        on_draw=keep if hidden else None,
        every=_whole_step(settings.chains, settings.draws),
        counted=None if included is None else {RESPONSE: included[model.unit_site]},
        **asdict(settings),
    )
    return compat.groups(idata), np.array(whole)


def _starting_points(model: Model) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Where chains start, and how far apart, for the coefficients that have no bounds."""
    points, theta = {}, model.starting_theta()
    for part, block in model.parameters.fixed.items():
        values, spread = block.start(theta)
        for name, members in by_prior(part, block.priors).items():
            if block.priors[members[0]].support[0] == -np.inf:
                points[name] = values[members], spread[members]
    return points


def _observed_data(model: Model) -> Any:
    coords = {OBSERVATION: np.arange(model.observed.size)}
    return compat.dataset({RESPONSE: (OBSERVATION, model.observed.ravel())}, coords)


def _whole_step(chains: int, draws: int) -> int:
    return max(1, chains * draws // WHOLE_DRAWS)


def _by_draw(rows: list[np.ndarray], coords: Any, last: dict[str, Any]) -> Any:
    coords = {dim: coords[dim].values for dim in ("chain", "draw")} | last
    values = np.reshape(rows, [len(labels) for labels in coords.values()])
    return compat.dataset({RESPONSE: (list(coords), values)}, coords)
