"""Capture-recapture in a closed population, by data augmentation."""

import hashlib
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, log_softmax, logit, softmax

from caperlib.core.as_read import AsRead, ShowsReading, covariate, labels_in
from caperlib.core.identifiability import near_separation
from caperlib.core.latent import Latent
from caperlib.core.likelihood import Predictors
from caperlib.core.model import Model
from caperlib.data.columns import as_names, label, listing, require_table
from caperlib.design.formula import parse_formula
from caperlib.design.parameters import Priors
from caperlib.design.parts import Part
from caperlib.design.priors import Prior
from caperlib.errors import InputError
from caperlib.families.closed_population.concerns import concerns
from caperlib.families.closed_population.histories import Histories
from caperlib.families.closed_population.kernel import (
    closed_population,
    stick_breaking,
    stick_breaking_gradient,
)
from caperlib.families.closed_population.population import Population, tally
from caperlib.families.closed_population.simulator import simulate
from caperlib.fit import Fittable

HETEROGENEITY = ("logit-normal", "two-groups")
# Evenly spaced nodes stay accurate when the sd is large, where Gauss-Hermite's do not.
_NODES = np.linspace(-8, 8, 129)
_NODE_WEIGHTS = log_softmax(-(_NODES**2) / 2)
_SINGLE = np.zeros(1)  # the shift and the log share of a single kind or class
_UNIFORM = Prior("Beta", alpha=1, beta=1, on="response")
# The prior on the class shares weighs as much as this many individuals, however many classes.
_PRIOR_INDIVIDUALS = 2


class ClosedPopulation(ShowsReading, Fittable, Model):
    r"""How many individuals were never found, judging by how often the others were found again.

    The :math:`n` histories are augmented with all-zero ones, each of which may be real:

    .. math::

        z_j \sim \text{Bernoulli}(\psi), \qquad y_{jk} \sim \text{Bernoulli}(z_j p_{jk}), \qquad
        \text{logit}\, p_{jk} = x_{jk} \beta + u_j, \qquad N = \sum_j z_j

    The :math:`z_j`, the shifts :math:`u_j` and the covariates of those never found are summed out.

    Args:
        table: One row per found individual and occasion. A blank response means not sought.
        individual: The column that names the individual.
        occasion: The column that names the occasion, or the observer.
        response: The column of detections, 0 or 1.
        detection: Formula for the logit of :math:`p`, in covariates of occasions or individuals.
            Those never found take values that were seen, in shares that are estimated.
        heterogeneity: ``"logit-normal"`` makes :math:`u_j` normal; with ``"two-groups"`` it is 0,
            or a positive gap for an easy group. The part ``heterogeneity`` is that sd or gap.
        augment: All-zero histories to add: by default four per individual, and at least 100.
            Their number does not affect the cost.
        covariates: Further covariates of individuals to model, so as to total by them or to
            compare fits whose formulas differ.
        priors: Priors by part and term, in place of the defaults.
        centring: For random terms that the data pin down well, 1 (centred) samples faster than 0.
        missing: ``"drop"`` leaves out, and reports, rows with a blank covariate.

    >>> table, truth = ClosedPopulation.simulate(total=500, detection=0.3, seed=1)
    >>> model = ClosedPopulation(table, individual="individual", occasion="occasion",
    ...                          response="detected")
    >>> total = model.fit_ml().latent().totals().iloc[0]
    >>> bool(total["lower"] < truth["total"] < total["upper"])
    True
    """

    comparison_advice = (
        "Fit both to the same rows with the same augment, and list in covariates= every covariate "
        "of individuals that either formula uses."
    )
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        individual: str,
        occasion: str,
        response: str,
        detection: str = "~ 1",
        heterogeneity: str | None = None,
        augment: int | None = None,
        covariates: Sequence[str] = (),
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
    ) -> None:
        require_table(table, "histories")
        if heterogeneity not in (None, *HETEROGENEITY):
            raise InputError(
                f"heterogeneity must be None or one of {listing(HETEROGENEITY)}, not "
                f"{heterogeneity!r}."
            )
        whole = isinstance(augment, Integral) and not isinstance(augment, bool)
        if augment is not None and not (whole and 1 <= augment <= 10**7):
            raise InputError(f"augment must be a whole number, 1 to 10,000,000, not {augment!r}.")
        formula = parse_formula(detection, table.columns, "detection")
        names = (individual, occasion, response)
        self.histories = data = Histories(table, names, formula, as_names(covariates), missing)
        self.heterogeneity, self.missing = heterogeneity, missing
        self.augment = int(augment or max(100, 4 * len(data.individuals)))
        self.size = len(data.individuals) + self.augment
        self._searched = data.searched.astype(float)

        single, labels = pd.DataFrame(index=[0]), [*data.covariates, data.occasion]
        parts = [
            Part("detection", formula, data.cells, "logit", data.person, labels, data.visits),
            Part("inclusion", "~ 1", single, "logit"),
        ]
        defaults = {
            "inclusion": {"Intercept": _UNIFORM},
            "heterogeneity": {"Intercept": Prior("HalfNormal", sigma=2.5, on="response")},
            "easy_share": {"Intercept": _UNIFORM},
        }
        if heterogeneity:
            parts.append(Part("heterogeneity", "~ 1", single, "log"))
        if heterogeneity == "two-groups":
            parts.append(Part("easy_share", "~ 1", single, "logit"))
        if later := data.class_names()[1:]:
            rows = pd.DataFrame({"class": pd.Categorical(later, later)})
            parts.append(Part("share", "~ 0 + class", rows, "logit", labels=["class"]))
            weight = _PRIOR_INDIVIDUALS / len(data.classes)
            defaults["share"] = {
                term: Prior("Beta", alpha=weight, beta=weight * earlier, on="response")
                for earlier, term in enumerate(parts[-1].terms, 1)
            }
        super().__init__(
            parts, sites=data.individuals, unit_site=np.zeros(1, dtype=int), priors=priors,
            centring=centring, default_priors=defaults,
        )  # fmt: skip

    def population(self, eta: Predictors) -> Population:
        """The linear predictors, arranged as the kernel takes them."""
        logit_p = np.zeros(self._searched.shape)
        logit_p[self.histories.searched] = eta["detection"]
        shift = log_weight = _SINGLE
        if self.heterogeneity:
            spread = np.exp(min(eta["heterogeneity"][0], 10.0))
            if self.heterogeneity == "logit-normal":
                shift, log_weight = spread * _NODES, _NODE_WEIGHTS
            else:
                shift, log_weight = np.array([0, spread]), stick_breaking(eta["easy_share"])
        log_share = stick_breaking(eta["share"]) if "share" in eta else _SINGLE
        return Population(logit_p, eta["inclusion"][0], log_share, shift, log_weight)

    def _terms(self, population: Population) -> tuple[Any, ...]:
        data = self.histories
        return closed_population(data.hits, data.found, self._searched, self.augment, *population)

    def kernel(self, eta: Predictors) -> tuple[np.ndarray, Predictors]:
        """The whole survey is one unit."""
        population = self.population(eta)
        loglik, _, d_logit, d_shift, members = self._terms(population)
        gradients = {
            "detection": d_logit[self.histories.searched],
            "inclusion": members.sum() - self.size * expit(eta["inclusion"]),
        }
        if self.heterogeneity:
            gradients["heterogeneity"] = np.array([d_shift @ population.shift])
        for name, axis in (("easy_share", 0), ("share", 1)):
            if name in eta:
                gradients[name] = stick_breaking_gradient(eta[name], members.sum(axis=axis))
        return np.array([loglik]), gradients

    def site_log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """The log-probability of each individual's class and history, given that it was found."""
        data, population = self.histories, self.population(self.parameters.predictors(theta))
        log_joint = population.log_share[:, None] + self._terms(population)[1]
        log_found = np.log(-np.expm1(np.logaddexp.reduce(log_joint[:, 0])))
        linear = (data.y * population.logit_p[data.member]).sum(axis=1)
        return linear + log_joint[data.member, data.detections] - log_found

    def latent(self, theta: np.ndarray, rng: np.random.Generator) -> Latent:
        """The number of individuals in each class, found or not."""
        data = self.histories
        found = data.found.sum(axis=1)
        draws = np.tile(found, (len(theta), 1))
        for row, own in zip(theta, draws, strict=True):
            population = self.population(self.parameters.predictors(row))
            # Draw how many of the all-zero histories are real, and then their classes.
            log_missed = population.log_share + self._terms(population)[1][:, 0]
            real = expit(population.logit_inclusion + np.logaddexp.reduce(log_missed))
            own += rng.multinomial(rng.binomial(self.augment, real), softmax(log_missed))
        name = "found" if "found" not in data.classes else "found by the survey"
        return Latent("abundance", data.classes.assign(**{name: found.astype(int)}), draws)

    @property
    def observed(self) -> np.ndarray:
        """Individuals detected exactly 1, ..., K times, then those detected on each occasion."""
        return tally(self.histories.y)

    def response_labels(self) -> pd.DataFrame:
        occasions = [label(occasion) for occasion in self.histories.occasions]
        times = [str(j + 1) for j in range(len(occasions))]
        tallies = np.repeat(["times detected", "occasion"], len(occasions))
        return pd.DataFrame({"tally": tallies, "value": times + occasions})

    def expected_response(self, eta: Predictors) -> np.ndarray:
        return self.population(eta).expected(self._searched, self.size)

    def draw_response(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        return tally(self.population(eta).draw(self._searched, self.size, rng)[1])

    def draw_table(self, eta: Predictors, rng: np.random.Generator) -> pd.DataFrame:
        return self.histories.as_table(*self.population(eta).draw(self._searched, self.size, rng))

    def with_response(self, response: np.ndarray) -> Self:
        raise InputError(
            "Tallies do not say who was detected when. For a survey that can be fitted again, "
            "use fit.simulate()."
        )

    def discrepancies(
        self, eta: Predictors, rng: np.random.Generator
    ) -> dict[str, tuple[float, float]]:
        """Freeman-Tukey distances for the two halves of ``observed``."""
        tallies = np.array([self.observed, self.draw_response(eta, rng)])
        gaps = (np.sqrt(tallies) - np.sqrt(self.expected_response(eta))) ** 2
        times, occasions = (tuple(half.sum(axis=1)) for half in np.hsplit(gaps, 2))
        return {"times-detected": times, "occasions": occasions}

    def start(self) -> dict[str, float]:
        data = self.histories
        total = min(1.2 * len(data.individuals) + 1, self.size - self.augment / 2)
        p = (data.y.sum() + 1) / (total * len(data.occasions) + 2)
        return {"detection": logit(p), "inclusion": logit(total / self.size)}

    def concerns(self, theta: np.ndarray) -> list[str]:
        return self.histories.notes + concerns(self, theta) + near_separation(self, theta.mean(0))

    def fingerprint(self) -> str:
        """Likelihoods are comparable only with the same augmented size and modelled covariates."""
        data = self.histories
        who = [label(individual) for individual in data.individuals]
        described = [who, data.y.tolist(), data.member.tolist(), data.class_names(), self.augment]
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def arguments(self) -> dict[str, Any]:
        data = self.histories
        return {
            "table": data.table,
            "individual": data.individual,
            "occasion": data.occasion,
            "response": data.response,
            "detection": self.parts["detection"].formula.text,
            "heterogeneity": self.heterogeneity,
            "augment": self.augment,
            "covariates": data.covariates,
            "missing": self.missing,
        }

    @property
    def as_read(self) -> AsRead:
        """The individuals, occasions, covariates and unused columns, as they were read."""
        data, used = self.histories, self.parts["detection"].formula.columns
        return AsRead(
            individuals=labels_in(data.visits[data.individual]),
            occasions=[*map(label, data.occasions)],
            response=f"{data.response!r}, detections (1 or 0): {data.detections.sum():,} in all",
            covariates=[covariate(data.table[name]) for name in used],
            unused=[*map(str, data.unused)],
        )

    def describe(self) -> str:
        data = self.histories
        covariates = f", covariates {listing(data.covariates)}" if data.covariates else ""
        return (
            f"ClosedPopulation model of '{data.response}': {len(data.individuals):,} individuals "
            f"on {len(data.occasions)} occasions, {data.detections.sum():,} detections, "
            f"augment={self.augment}{covariates}"
        )
