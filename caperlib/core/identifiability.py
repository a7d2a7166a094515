"""Notice when a model of repeated visits cannot separate the hidden state from detection."""

from typing import Any

import numpy as np
from scipy import special

from caperlib.errors import InputError

FEW_REPEATS = 3
# Half the 95% point of a chi-square with one degree of freedom.
PROFILE_CUT = 1.92
# Multiplying abundance by e^8, and dividing detection by it, stands in for infinite abundance.
FAR = 8.0
# With this sd on the logit scale, a third of the probabilities are under 5% or over 95%.
_STEEP = 3.0
LEAN = "Estimates will lie on a boundary, or follow the priors."
# If the log-likelihood at the limit is more than this below the maximum, no optimiser is run.
_WITHIN_REACH = 30.0


class Unbounded(str):
    """A warning that the data do not bound the hidden state. Every result of the fit repeats it."""


NO_DETECTIONS = Unbounded(
    f"There are no detections at all: absent and undetected look alike. {LEAN}"
)
NO_LIMIT = Unbounded(
    "The data do not bound abundance: ever more animals, ever less often detected, fit about as "
    "well. Only abundance times detection is estimated; any figure for abundance itself is "
    "arbitrary or comes from the priors."
)


def check_repeats(model: Any) -> None:
    """Refuse single visits when nothing else, neither covariate nor prior, informs detection."""
    constant = all(len(part.terms) == 1 for part in model.parts.values())
    informed = "detection" in model.priors or model.likelihood.seasonal
    if np.diff(model.first_visit).max() == 1 and constant and not informed:
        raise InputError(
            f"The model is not identifiable: with one visit per site, only the product of "
            f"{model.state} and detection can be estimated. Check that '{model.survey.site}' names "
            "the site, or give detection an informative prior."
        )


def detections_as_counts(model: Any) -> list[str]:
    """A warning if a model of counts was given what looks like detections."""
    if model.binary or model.codes or model.observed.max() != 1:
        return []
    return [
        f"{model.survey.response!r} is only ever 0 or 1 (no or yes), but this model takes it as a "
        "count of animals. If it says whether the species was detected, fit an occupancy or "
        "Royle-Nichols model."
    ]


def concerns(model: Any, theta: np.ndarray) -> list[str]:
    """Warnings that the data say little about the state, whichever way the model is fitted."""
    visits = np.diff(model.first_visit)
    hits = np.bincount(model.visit_unit, model.observed > 0, len(visits))
    if not hits.any():
        return [NO_DETECTIONS]
    messages = detections_as_counts(model)
    proof = model.binary and model.state == "occupancy" and "false_positive" not in model.parts
    if proof and (hits[visits > 0] > 0).all():
        messages.append(f"Every site has a detection, so occupancy may well be 1. {LEAN}")
    elif model.binary and model.observed.all():
        messages.append(f"Every visit has a detection. {LEAN}")
    if visits.max() == 1:
        messages.append(
            f"No site has repeat visits, so {model.state} and detection are told apart only by "
            "the model's assumptions and priors."
        )
    elif (hits > 1).sum() < FEW_REPEATS:
        messages.append(
            f"Only {(hits > 1).sum()} sites have repeat detections, and those are what measure "
            f"detection. {LEAN}"
        )
    if model.state == "abundance" and _fits_as_well_unbounded(model, theta):
        messages.append(NO_LIMIT)
    return messages + near_separation(model, theta.mean(axis=0))


def near_separation(model: Any, theta: np.ndarray) -> list[str]:
    """Warn of near-separation: covariates that predict a probability almost perfectly."""
    eta, messages = model.parameters.predictors(theta), []
    random = [term.part for term in model.parameters.random]
    for name, part in model.parts.items():
        if (
            part.link != "logit"
            or part.smooths
            or part.species
            or any(part is other for other in random)
        ):
            continue
        own = eta[name] - part.offset
        if own.std() < _STEEP - 1:
            continue
        loss = model.kernel(eta)[0].sum() - model.kernel(eta | {name: eta[name] + own})[0].sum()
        # Under a prior the slopes may be moderate. Then warn only if doubling them fits better.
        if loss < (PROFILE_CUT if own.std() > _STEEP else 0):
            messages.append(
                f"Near-separation: the covariates of {name} predict it almost perfectly, and "
                "effects twice as large fit about as well. Their size and standard errors are "
                "unreliable, or come from the priors. Use fewer terms, or report only their signs."
            )
    return messages


def _fits_as_well_unbounded(model: Any, theta: np.ndarray) -> bool:
    """Whether infinite abundance, with detection near zero, fits as well as the estimate."""
    eta = model.parameters.predictors(theta.mean(axis=0))
    if model.binary:  # keep each visit's hazard, lambda * -log(1 - p)
        detection = np.log(np.logaddexp(0.0, eta["detection"]))
    else:  # keep each visit's mean count, lambda * p
        detection = -np.logaddexp(0.0, -eta["detection"])
    if detection.max() < -FAR:
        return True
    if model.likelihood.seasonal:  # with animals added at every step too, counts become Poisson
        y, mean = model.observed, model.expected_response(eta)
        limit = (special.xlogy(y, mean) - mean - special.gammaln(y + 1)).sum()
        return bool(limit > model.kernel(eta)[0].sum() - PROFILE_CUT)
    far = eta | {"abundance": eta["abundance"] + FAR, "detection": detection - FAR}
    return fits_as_well(model, theta, far, "detection")


def fits_as_well(model: Any, theta: np.ndarray, far: Any, held: str) -> bool:
    """Whether the 95% profile-likelihood interval reaches a limit, where the part ``held`` is low.

    The predictors ``far`` are a guess at the best fit there. With covariates the guess can be poor,
    so a model of fixed effects is then optimised, with the mean of ``held`` fixed. For posterior
    draws the optimiser only confirms a guess that already fits, which saves time.
    """
    parameters, centre = model.parameters, theta.mean(axis=0)
    needed = model.log_likelihood(centre)[0] - PROFILE_CUT
    guessed = model.kernel(far)[0].sum()
    reach = _WITHIN_REACH if len(theta) == 1 else 0
    if parameters.size > len(parameters.table) or not guessed > needed - reach:
        return bool(guessed > needed)
    from scipy.optimize import minimize

    own = parameters.predictors(centre)[held]
    far = far | {held: own - own.mean() + far[held].mean()}
    spread = np.concatenate([block.spread for block in parameters.fixed.values()])

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        moves = {
            name: block.part.matrix @ (step / spread)[block.where]
            for name, block in parameters.fixed.items()
        }
        moves[held] -= moves[held].mean()
        loglik, gradients = model.kernel(far | {name: far[name] + moves[name] for name in moves})
        gradients[held] = gradients[held] - gradients[held].mean()
        return -loglik.sum(), -parameters.gradient(gradients) / spread

    with np.errstate(all="ignore"):
        climb = minimize(objective, 0 * spread, jac=True, method="BFGS", options={"gtol": 1e-2})
    return bool(-climb.fun >= needed)
