"""The data-augmentation Gibbs sampler, for any number of states.

It alternates between the parameters given the hidden states, which are Dirichlet (with two states,
Beta), and the hidden states given the parameters. ``records`` counts the visits to each site in
each season by the state that they recorded (site x season x state).
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from caperlib.hypotheses.parameters import Parameters, Structure
from caperlib.numerics import Floats, Ints, compiled


class Settings(NamedTuple):
    """``blocks`` redraws a site's whole history at once, not season by season."""

    draws: int
    tune: int
    chains: int
    blocks: bool


def sample(
    records: Ints,
    prior: Parameters,
    structure: Structure,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Parameters, Ints]:
    """Draws of the parameters, and of the sites in each state (draw x season x state).

    ``prior`` holds the Dirichlet shapes. The draws come one chain after another.
    """
    _, seasons, states = records.shape
    size = settings.chains * settings.draws
    parameters = Parameters(*(np.empty((size, *shapes.shape[1:])) for shapes in prior))
    totals = np.empty((size, seasons, states), dtype=np.int64)
    highest = ((records > 0) * np.arange(states)).max(axis=-1)
    for chain, stream in enumerate(rng.spawn(settings.chains)):
        # Chains start apart: from "nothing was missed" to "every site is in the top state".
        raised = stream.random(highest.shape) < chain / max(settings.chains - 1, 1)
        hidden = np.where(raised, states - 1, highest)
        _run_chain(records, hidden, prior, structure, settings, chain, stream, parameters, totals)
    return parameters, totals


@compiled
def _run_chain(
    records: Ints,
    hidden: Ints,
    prior: Parameters,
    structure: Structure,
    settings: Settings,
    chain: int,
    rng: np.random.Generator,
    parameters: Parameters,
    totals: Ints,
) -> None:
    """Fill in one chain's share of ``parameters`` and ``totals``."""
    sites, seasons, states = records.shape
    initial, transition, detection = parameters
    yearly_detection, yearly_transitions = structure
    work = np.empty((seasons, states))
    for sweep in range(-settings.tune, settings.draws):
        d = chain * settings.draws + max(sweep, 0)
        # The posterior's Dirichlet shapes are the prior's plus the counts.
        starts = prior.initial[0].copy()
        moves = prior.transition[0].copy()
        seen = prior.detection[0].copy()
        for i in range(sites):
            starts[hidden[i, 0]] += 1
            for t in range(seasons):
                if t:
                    moves[t - 1 if yearly_transitions else 0, hidden[i, t - 1], hidden[i, t]] += 1
                for s in range(states):
                    seen[t if yearly_detection else 0, hidden[i, t], s] += records[i, t, s]
        _draw_dirichlet(starts, rng, initial[d])
        _draw_rows(moves, yearly_transitions, rng, transition[d])
        _draw_rows(seen, yearly_detection, rng, detection[d])

        first, steps, log_detection = initial[d], transition[d], np.log(detection[d])
        totals[d] = 0
        for i in range(sites):
            _weigh_records(records, i, log_detection, work)
            if settings.blocks:
                _filter(first, steps, work)
            # Backwards, so that the next season's state is always the new one.
            for t in range(seasons - 1, -1, -1):
                for s in range(states):
                    if not settings.blocks:
                        work[t, s] *= steps[t - 1, hidden[i, t - 1], s] if t else first[s]
                    if t < seasons - 1:
                        work[t, s] *= steps[t, s, hidden[i, t + 1]]
                hidden[i, t] = _draw_state(work, t, rng.random())
                totals[d, t, hidden[i, t]] += 1


@compiled
def _draw_dirichlet(shapes: Floats, rng: np.random.Generator, out: Floats) -> None:
    for s in range(len(out)):
        # The floor keeps a possible outcome possible when a tiny shape underflows.
        out[s] = max(rng.standard_gamma(shapes[s]), 1e-100) if shapes[s] else 0.0
    out /= out.sum()


@compiled
def _draw_rows(shapes: Floats, yearly: bool, rng: np.random.Generator, out: Floats) -> None:
    """Draw a matrix of probabilities for each season, or one that all seasons share."""
    seasons, states, _ = out.shape
    for t, r in np.ndindex(seasons, states):
        if yearly or t == 0:
            _draw_dirichlet(shapes[t, r], rng, out[t, r])
        else:
            for s in range(states):
                out[t, r, s] = out[0, r, s]


@compiled
def _draw_state(weights: Floats, t: int, uniform: float) -> int:
    total = 0.0
    for s in range(weights.shape[1]):
        total += weights[t, s]
    remaining = uniform * total
    for s in range(weights.shape[1] - 1):
        remaining -= weights[t, s]
        if remaining < 0:
            return s
    return weights.shape[1] - 1


@compiled
def _weigh_records(records: Ints, i: int, log_detection: Floats, out: Floats) -> float:
    """Write the chance of site i's records in each season and state to ``out``.

    Each season's chances are divided by their largest. Returns the log of those divisors' product.
    """
    seasons, states = out.shape
    log_scale = 0.0
    for t in range(seasons):
        top = -math.inf
        for s in range(states):
            value = 0.0
            for recorded in range(states):
                if records[i, t, recorded]:
                    value += records[i, t, recorded] * log_detection[t, s, recorded]
            out[t, s] = value
            top = max(top, value)
        for s in range(states):
            out[t, s] = 1.0 if out[t, s] == top else math.exp(out[t, s] - top)
        log_scale += top
    return log_scale


@compiled
def _filter(initial: Floats, transition: Floats, work: Floats) -> float:
    """The forward algorithm: turn those chances into state probabilities given the records so far.

    Returns the log-likelihood, apart from the divisors.
    """
    seasons, states = work.shape
    log_scale, scale = 0.0, 1.0
    for t in range(seasons):
        total = 0.0
        for s in range(states):
            reach = 0.0 if t else initial[s]
            for r in range(states if t else 0):
                reach += work[t - 1, r] * transition[t - 1, r, s]
            work[t, s] *= reach
            total += work[t, s]
        for s in range(states):
            work[t, s] /= total
        scale *= total
        if scale < 1e-100:
            log_scale, scale = log_scale + math.log(scale), 1.0
    return log_scale + math.log(scale)


@compiled
def log_likelihood(records: Ints, initial: Floats, transition: Floats, detection: Floats) -> Floats:
    """The log-probability of the visits' records at each draw, with the states summed out.

    The forward algorithm takes the sum of `reference` one season at a time.
    """
    work = np.empty((records.shape[1], records.shape[2]))
    result = np.zeros(len(initial))
    for d in range(len(initial)):
        first, steps, log_detection = initial[d], transition[d], np.log(detection[d])
        for i in range(len(records)):
            result[d] += _weigh_records(records, i, log_detection, work)
            result[d] += _filter(first, steps, work)
    return result


def reference(records: Ints, initial: Floats, transition: Floats, detection: Floats) -> float:
    """One site's likelihood at one draw, as a plain sum over every history z of its states."""
    seasons, states = records.shape
    total = 0.0
    for z in itertools.product(range(states), repeat=seasons):
        steps = math.prod(transition[t, z[t], z[t + 1]] for t in range(seasons - 1))
        seen = math.prod((detection[t, z[t]] ** records[t]).prod() for t in range(seasons))
        total += initial[z[0]] * steps * seen
    return total
