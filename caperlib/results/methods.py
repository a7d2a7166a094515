"""A model in words: what it assumes, how it was fitted, and the call that fits it again."""

from typing import Any, NamedTuple

import pandas as pd

from caperlib import __version__
from caperlib.design.parts import Part


class Account(NamedTuple):
    """A family's name in a sentence, a source for it, its idea, and its assumptions."""

    name: str
    source: str
    idea: str
    assumptions: tuple[str, ...]


_CLOSED = "Nothing arrives at a site or leaves it between the visits of one season."
_APART = "Sites, and visits to a site, are independent once the covariates are allowed for."
_NO_FALSE = "The species is never recorded where it is absent."
_ONCE = "No animal is counted twice on one visit."
_ALIKE = "All animals at a site are equally easy to detect, and are detected independently."
_POISSON = "Numbers vary between sites as Poisson counts, once the covariates are allowed for."
ACCOUNTS = {
    "Occupancy": Account(
        "an occupancy model", "MacKenzie et al. 2002",
        "Each site is occupied or not, and a visit to an occupied site may miss the species. "
        "Repeat visits show how often that happens.",
        (_CLOSED, _NO_FALSE, _APART),
    ),
    "DynamicOccupancy": Account(
        "a dynamic occupancy model", "MacKenzie et al. 2006",
        "Between seasons an empty site may be colonised, and the species may disappear from an "
        "occupied one. Repeat visits within a season show how often it is missed.",
        (_CLOSED, _NO_FALSE, _APART, "A site's next state depends only on its present one."),
    ),
    "FalsePositive": Account(
        "an occupancy model with false positives", "Royle and Dorazio 2008",
        "The species may be missed at an occupied site, and wrongly recorded at an empty one.",
        (_CLOSED, _APART, "Records are more frequent at occupied sites than at empty ones.",
         "A detection marked as certain is never wrong."),
    ),
    "RoyleNichols": Account(
        "a Royle-Nichols model", "Royle and Dorazio 2008",
        "The more animals a site holds, the more often the species is detected there. Abundance is "
        "estimated from how detections vary between sites.",
        (_CLOSED, _NO_FALSE, _ALIKE, _POISSON),
    ),
    "NMixture": Account(
        "an N-mixture model", "Royle 2004",
        "Each site holds an unknown number of animals, and each visit counts some of them. The "
        "differences between repeat counts show what share is detected.",
        (_CLOSED, _ONCE, _ALIKE, _APART),
    ),
    "OpenNMixture": Account(
        "an open N-mixture model", "Dail and Madsen 2011",
        "Each site holds an unknown number of animals, which changes from season to season. Each "
        "visit counts some of them.",
        (_CLOSED, _ONCE, _ALIKE, _APART),
    ),
    "Removal": Account(
        "a removal model", "Kéry and Royle 2016",
        "Each pass finds some of the animals not yet found. The fall in the counts from pass to "
        "pass shows how many remain.",
        ("No animal arrives or leaves between passes, or is counted twice.", _ALIKE, _POISSON),
    ),
    "DoubleObserver": Account(
        "a double-observer model", "Kéry and Royle 2016",
        "Two observers search at once. The animals that only one of them saw show how many both "
        "missed.",
        ("The observers work independently, and their records are matched correctly.", _ALIKE,
         _POISSON),
    ),
    "Distance": Account(
        "a distance sampling model", "Kéry and Royle 2016",
        "Animals further from the observer are detected less often. The fall in detections with "
        "distance shows how many were missed.",
        ("An animal at distance zero is always detected.",
         "Distances are measured without error, before the animals move.",
         "Lines or points are placed without regard to where the animals are.", _POISSON),
    ),
    "ClosedPopulation": Account(
        "a closed-population capture-recapture model", "Royle et al. 2007",
        "How often known individuals were found again shows how many were never found.",
        ("No individual arrives or leaves during the survey, and none is misidentified.",
         "Individuals differ in detection only in the ways that the model states."),
    ),
    "SpatialCapture": Account(
        "a spatial capture-recapture model", "Borchers and Efford 2008",
        "Each animal has an activity centre, and is detected less often further from it. Where "
        "animals were found again shows how far they range, and so the area that was sampled.",
        ("No animal arrives, leaves or moves its centre, and none is misidentified.",
         "The state space holds the centre of every animal that could be detected."),
    ),
}  # fmt: skip
_OTHER = Account("a custom model", "", "", ())
_OPTIONS = {
    "mixture": {
        "poisson": "Abundance has a Poisson distribution.",
        "negbin": "Abundance has a negative binomial distribution.",
        "zip": "Abundance has a zero-inflated Poisson distribution.",
    },
    "curve": {
        name: f"The detection function is {name}."
        for name in ("half-normal", "hazard-rate", "exponential")
    },
    "heterogeneity": {
        "logit-normal": "Detection varies between individuals, normally on the logit scale.",
        "two-groups": "Individuals fall into two groups, one of them easier to detect.",
    },
}
# Parts that serve the computation, and whose values say nothing about the animals.
INTERNAL = ("inclusion", "share")


def account(model: Any) -> Account:
    """That of the model's family, or of the family that it was derived from."""
    names = (kind.__name__ for kind in type(model).__mro__)
    return next((ACCOUNTS[name] for name in names if name in ACCOUNTS), _OTHER)


def joined(words: list[str]) -> str:
    """A list within a sentence.

    >>> joined(["wind", "date", "hour"])
    'wind, date and hour'
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def structure(model: Any) -> list[str]:
    """A sentence for each part, and for each choice of distribution or curve."""
    given = model.arguments()
    choices = [texts[given[name]] for name, texts in _OPTIONS.items() if given.get(name) in texts]
    return [_part(part) for name, part in model.parts.items() if name not in INTERNAL] + choices


def _part(part: Part) -> str:
    said = [f"depends on {joined(part.covariates())}"] if part.covariates() else []
    said += [f"varies at random by {joined(list(part.random))}"] if part.random else []
    said += [f"changes smoothly with {joined(list(own.columns))}" for own in part.smooths]
    said += ["differs between species"] if part.species else []
    name = part.name.replace("_", " ").capitalize()
    if not said:
        return f"{name} is constant."
    formula = part.formula.text.strip().lstrip("~ ")
    return f"{name} {', and '.join(said)} ({part.link} link, ~ {formula})."


def fitting(fit: Any) -> str:
    """How the estimates and their intervals were made."""
    if fit.method == "bayes":
        sizes, worst = fit.posterior.sizes, fit.diagnostics
        priors = "the priors that we chose" if fit.model.priors else "caperlib's default priors"
        return (
            f"The posterior was sampled by NUTS, with {priors}, in {sizes['chain']} chains of "
            f"{sizes['draw']:,} draws after tuning. The largest R-hat was "
            f"{worst['r_hat'].max():.3f}, the smallest bulk effective sample size "
            f"{worst['ess_bulk'].min():,.0f}, and {fit.divergences:,} draws diverged. Estimates "
            "are posterior means, with 95% credible intervals."
        )
    said = f"Estimates are by maximum likelihood (log-likelihood {fit.loglik:,.2f})"
    if fit.levels is not None:
        way = "Laplace's approximation" if fit.nodes == 1 else f"quadrature on {fit.nodes} nodes"
        said += f", with the random effect integrated out by {way}"
    errors = "come from the curvature of the likelihood"
    if fit.errors == "robust":
        errors = "come from the scatter between sites (the sandwich estimator)"
    elif fit.c_hat > 1:
        errors += f", with variances multiplied by c-hat = {fit.c_hat:.2f}"
    return f"{said}. Standard errors and 95% confidence intervals {errors}."


def paragraph(fit: Any, further: list[str]) -> str:
    """A paragraph of methods, ending with the sentences ``further``."""
    model, own = fit.model, account(fit.model)
    data = model.describe().partition("\n")[0].partition("': ")[2].split(";")[0]
    data = data.partition(", augment=")[0]
    if hasattr(model, "captures"):
        data = f"{model.observed.sum():,} detections of {len(model.sites):,} animals"
    source = f" ({own.source})" if own.source else ""
    opening = f"We fitted {own.name}{source} to {data or 'the data'}, with caperlib {__version__}."
    facts = getattr(model, "as_read", {})
    cut = [f"We {facts['truncation']}."] if "truncation" in facts else []
    return " ".join([opening, *cut, *structure(model), fitting(fit), *further])


def python_call(fit: Any) -> str:
    """The Python that makes this fit from its tables."""
    model = fit.model
    given = model.arguments() | {"priors": model.priors, "centring": model.centring}
    lines = [
        f"    {name}={name if isinstance(value, pd.DataFrame) else repr(value)},\n"
        for name, value in given.items()
        if value is not None and not (isinstance(value, dict | list) and not value)
    ]
    if fit.method == "bayes":
        verb = f"fit({fit.posterior.attrs.get('options', '...')})"
    else:
        usual = {"nodes": 1, "errors": "model", "c_hat": 1}
        changed = [f"{k}={getattr(fit, k)!r}" for k in usual if getattr(fit, k) != usual[k]]
        verb = f"fit_ml({', '.join(changed)})"
    return f"model = cl.{type(model).__name__}(\n{''.join(lines)})\nfit = model.{verb}"
