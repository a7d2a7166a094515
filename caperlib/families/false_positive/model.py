"""Single-season occupancy when some detections are false."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from caperlib.checks import goodness_of_fit
from caperlib.core.likelihood import Predictors
from caperlib.core.visits import RepeatedVisits
from caperlib.data.cells.conversion import as_response
from caperlib.data.columns import find_column
from caperlib.design.parameters import Priors
from caperlib.errors import InputError
from caperlib.families.false_positive import kernel
from caperlib.families.false_positive.simulator import simulate
from caperlib.fit import Fittable

CODES = ("nothing", "a detection that may be false", "a certain one")
# The scale on which the prior falls once logit f exceeds logit p. A hard limit makes NUTS diverge.
EDGE = 0.05


class FalsePositive(Fittable, RepeatedVisits):
    r"""Occupancy, when a visit to an empty site may record the species by mistake.

    .. math::

        z_i \sim \text{Bernoulli}(\psi_i), \qquad
        \Pr(y_{ik} > 0) = z_i p_{ik} + (1 - z_i) f_{ik}, \qquad
        \Pr(y_{ik} = 2) = z_i p_{ik} b_{ik}

    With no certain detection, the likelihood has a second peak at which occupied and empty sites
    change places. Both ways of fitting keep to the side where :math:`p` exceeds :math:`f`, on
    average over the visits.

    Args:
        response: The column of codes: 0 for nothing, 1 for a detection that may be false, and 2
            for one that is certain.
        occupancy: Formula for the logit of :math:`\psi`.
        detection: Formula for the logit of :math:`p`.
        false_positive: Formula for the logit of :math:`f`. The default prior has its median at 5%.
        certainty: Formula for the logit of :math:`b`. By default ``"~ 1"`` if any response is 2;
            otherwise the model has no such part. The rest is as in :class:`Occupancy`.

    >>> table, truth = FalsePositive.simulate(sites=2000, occupancy=0.3, false_positive=0.1, seed=1)
    >>> fit = FalsePositive(table, site="site", response="detected").fit_ml()
    >>> round(float(fit.predict("occupancy")["estimate"][0]), 1)
    0.3
    """

    likelihood = kernel.FalsePositiveLikelihood()
    codes = CODES
    quantities = {
        "false_positive": "Probability of a false detection",
        "certainty": "Share of detections that are certain",
    }
    simulate = staticmethod(simulate)

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        site: str,
        response: str,
        season: str | None = None,
        occupancy: str = "~ 1",
        detection: str = "~ 1",
        false_positive: str = "~ 1",
        certainty: str | None = None,
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
        effort: str | None = None,
    ) -> None:
        formulas = dict(occupancy=occupancy, detection=detection, false_positive=false_positive)
        if _any_certain(table, response) or certainty is not None:
            self.likelihood = kernel.CertainDetectionLikelihood()
            self.binary = False  # type: ignore[misc]
            formulas["certainty"] = certainty or "~ 1"
        super().__init__(
            table, formulas, site=site, response=response, season=season, missing=missing,
            priors=priors, centring=centring, effort=effort,
        )  # fmt: skip
        constant = all(len(part.terms) == 1 for part in self.parts.values())
        informed = "detection" in self.priors or "false_positive" in self.priors
        if self._too_few_visits and constant and not informed:
            raise InputError(
                "The model is not identifiable: telling false detections from true ones takes "
                "three visits to a site, certain detections (coded 2), or an informative prior "
                "on false_positive."
            )

    @property
    def mirrored(self) -> bool:
        """Whether only the rule that p exceeds f says which sites are the occupied ones."""
        return not (self.observed == 2).any()

    @property
    def _too_few_visits(self) -> bool:
        return self.mirrored and np.diff(self.first_visit).max() < 3

    def restriction(self, theta: np.ndarray) -> float:
        return float(_penalty(self._gap(theta))) if self.mirrored else 0.0

    def restriction_gradient(self, theta: np.ndarray) -> np.ndarray:
        eta, factor = self.parameters.predictors(theta), -min(self._gap(theta), 0.0) / EDGE**2
        gradients = {name: np.zeros(len(eta[name])) for name in self.parts}
        for part, sign in (("detection", 1), ("false_positive", -1)):
            each = expit(eta[part])
            mean = each.mean()
            gradients[part] = sign * factor * each * (1 - each) / (len(each) * mean * (1 - mean))
        return self.parameters.gradient(gradients)

    def add_likelihood(self, theta: Any) -> None:
        import pymc as pm

        from caperlib.core.graph import predictors

        super().add_likelihood(theta)
        if self.mirrored:
            eta = predictors(self.parameters, theta)
            p, f = (pm.math.sigmoid(eta[part]).mean() for part in ("detection", "false_positive"))
            pm.Potential("p_exceeds_f", _penalty(pm.math.logit(p) - pm.math.logit(f)))

    def _gap(self, theta: np.ndarray) -> float:
        eta = self.parameters.predictors(theta)
        p, f = (expit(eta[part]).mean() for part in ("detection", "false_positive"))
        return float(np.subtract(*logit(np.clip([p, f], 1e-12, 1 - 1e-12))))

    def _typical(self, part: str) -> float:
        return -3.0 if part == "false_positive" else 0.0

    def start(self) -> dict[str, float]:
        """Take as occupied the sites with more detections than the average."""
        seen, unit = self.observed > 0, self.visit_unit
        busy = np.bincount(unit, seen) > seen.mean() * np.bincount(unit)
        groups = busy, seen[busy[unit]], seen[~busy[unit]]
        psi, p, f = ((own.sum() + 1) / (len(own) + 2) for own in groups)
        # Near f = 0 the likelihood is flat, and an optimiser that starts there would stay.
        rough = {"occupancy": psi, "detection": p, "false_positive": max(f, seen.mean() / 5)}
        return {part: float(logit(share)) for part, share in rough.items()}

    def statistics(self) -> dict[str, Any]:
        return {
            "chi-square": goodness_of_fit.chi_square,
            "freeman-tukey": goodness_of_fit.freeman_tukey,
            "frequencies": frequencies,
            "mackenzie-bailey": goodness_of_fit.mackenzie_bailey,
        }

    def concerns(self, theta: np.ndarray) -> list[str]:
        messages = super().concerns(theta)
        if not self.observed.any():
            return messages
        if self.mirrored and not self.binary:
            messages.append("No detection is certain (coded 2). Leave out the certainty formula.")
        if self._too_few_visits:
            messages.append(
                "No site has three visits, so false and true detections are told apart only by "
                "the covariates and priors."
            )
        gaps = np.array([self._gap(row) for row in theta[:: max(1, len(theta) // 400)]])
        if not self.mirrored and np.median(gaps) < 0:
            messages.append(
                "Detections are estimated to be commoner at empty sites than at occupied ones. "
                "Check that 2 is the code for a certain detection, and not a count. If it is, "
                "there may be too few of them to say which sites are the occupied ones."
            )
        elif self.mirrored and (gaps < 4 * EDGE).mean() > 0.02:
            messages.append(
                "The data do not show that detections are commoner at occupied sites than at "
                "empty ones, so they say little about which sites are which. Add certain "
                "detections (coded 2), or an informative prior on false_positive."
            )
        return messages

    def footnotes(self, theta: np.ndarray) -> list[str]:
        note = "With no certain detection, the sites with more detections are taken as occupied."
        return [note] * self.mirrored

    def describe(self) -> str:
        account = self.survey.with_response(np.minimum(self.observed, 1)).account()
        certain = f"certain detections: {(self.observed == 2).sum():,}"
        return f"{type(self).__name__} model of '{self.survey.response}': {account}; {certain}"


def frequencies(model: FalsePositive, eta: Predictors, response: np.ndarray) -> float:
    """Freeman and Tukey's statistic on how many sites have 0, 1, 2... detections.

    With many visits nearly every history is unique, but these frequencies still have a shape.
    """
    psi, start = expit(eta["occupancy"]), model.first_visit
    expected = kernel.expected_frequencies(start, psi, expit(eta["detection"]))
    expected += kernel.expected_frequencies(start, 1 - psi, expit(eta["false_positive"]))
    hits = np.bincount(model.visit_unit, response > 0).astype(int)
    return float(((np.sqrt(np.bincount(hits, minlength=len(expected))) - expected**0.5) ** 2).sum())


def _penalty(gap: Any) -> Any:
    """Zero for a positive gap, else a narrow normal log density; for numbers and PyTensor."""
    return -(((gap < 0) * gap / EDGE) ** 2) / 2


def _any_certain(table: pd.DataFrame, response: str) -> bool:
    if not isinstance(table, pd.DataFrame):
        return False  # the base class refuses it
    column = find_column(table.columns, response, "the response")
    return bool((as_response(table, column, binary=True, codes=CODES) == 2).any())
