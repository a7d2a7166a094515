"""The integrated likelihood by bridge sampling, for surveys too large for the exact sum.

With q the unnormalised posterior and g a normal fitted to it, the integrated likelihood Z solves

    mean over draws from g of q / (q + Z g)  =  mean over posterior draws of Z g / (q + Z g).

Both means are of bounded terms, so their standard errors can be trusted. The densities are on the
scale of log ratios: log(p_k / p_0) for each vector of probabilities p.
"""

import math

import numpy as np
from scipy import optimize, special

from caperlib.errors import InputError
from caperlib.hypotheses.gibbs import log_likelihood
from caperlib.hypotheses.parameters import Parameters, Structure
from caperlib.hypotheses.rates import batch_means, standard_error
from caperlib.numerics import Floats, Ints


def log_evidence(
    records: Ints,
    prior: Parameters,
    structure: Structure,
    draws: Parameters,
    chains: int,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """The log of the integrated likelihood, and its Monte Carlo standard error."""
    logs = [np.log(vector[:, 0]) for vector in _free_vectors(draws, structure)]
    points = np.hstack([values[:, 1:] - values[:, :1] for values in logs])
    # Fitting g to the draws that it is then judged on would bias Z downwards.
    halves = np.array_split(points.reshape(chains, -1, points.shape[1]), 2, axis=1)
    training, posterior = (half.reshape(-1, points.shape[1]) for half in halves)
    if len(training) < 10 * points.shape[1]:
        raise InputError(
            f"Comparing models with {points.shape[1]} parameters needs more draws: "
            f"ask for draws={math.ceil(20 * points.shape[1] / chains)} or more."
        )
    centre, root = training.mean(axis=0), np.linalg.cholesky(np.cov(training.T))
    proposed = centre + rng.standard_normal(posterior.shape) @ root.T

    def log_q_over_g(x: Floats) -> Floats:
        squares = (np.linalg.solve(root, (x - centre).T) ** 2).sum(axis=0)
        log_g = -(squares + len(root) * math.log(2 * math.pi)) / 2 - np.log(np.diag(root)).sum()
        return _log_posterior(x, records, prior, structure) - log_g

    at_posterior, at_proposed = log_q_over_g(posterior), log_q_over_g(proposed)

    def sides(log_z: float) -> tuple[Floats, Floats]:
        return special.expit(at_proposed - log_z), special.expit(log_z - at_posterior)

    bracket = at_posterior.min() - 50, max(at_posterior.max(), at_proposed.max()) + 50
    log_z = optimize.brentq(lambda value: np.subtract(*sides(value)).mean(), *bracket)
    errors = (standard_error(batch_means(side)) / side.mean() for side in sides(log_z))
    return log_z, math.hypot(*errors)


def _free_vectors(parameters: Parameters, structure: Structure) -> list[Floats]:
    """A view of each free vector of probabilities: draw x the seasons that share it x outcome."""

    def periods(values: Floats, yearly: bool) -> list[Floats]:
        return np.split(values, values.shape[1], axis=1) if yearly else [values]

    states = parameters.initial.shape[1]
    vectors = [parameters.initial[:, None]]
    for period in periods(parameters.transition, structure.yearly_transitions):
        vectors += [period[:, :, r] for r in range(states)]
    for period in periods(parameters.detection, structure.yearly_detection):
        vectors += [period[:, :, r, : r + 1] for r in range(1, states)]
    return vectors


def _log_posterior(x: Floats, records: Ints, prior: Parameters, structure: Structure) -> Floats:
    """Likelihood times prior. On the scale of log ratios a Dirichlet is prod(p^a) / B(a)."""
    # Each vector of this copy holds its Dirichlet shapes until its probabilities replace them.
    parameters = prior.take(np.zeros(len(x), dtype=np.int64))
    log_prior = np.zeros(len(x))
    for vector in _free_vectors(parameters, structure):
        shapes = vector[0, 0]
        ratios, x = np.split(x, [len(shapes) - 1], axis=1)
        logs = special.log_softmax(np.insert(ratios, 0, 0.0, axis=1), axis=1)
        log_prior += logs @ shapes + special.gammaln(shapes.sum()) - special.gammaln(shapes).sum()
        vector[:] = np.maximum(np.exp(logs), 1e-100)[:, None]
    return log_prior + log_likelihood(records, *parameters)
