"""Simulate spatial captures, and compute the statistics of the predictive check."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from caperlib.data.limits import require_within
from caperlib.families.spatial_capture.kernel import Encounters
from caperlib.families.spatial_capture.survey import Captures

MAX_SIMULATED = 50_000_000


class Surface(NamedTuple):
    """What the kernel takes: a survey, log mean centres by sex and cell, and detection by sex."""

    data: Encounters
    log_mean: np.ndarray
    log_baseline: np.ndarray
    log_scale: np.ndarray

    def rates(self) -> np.ndarray:
        """The mean count per unit of effort, or chance per occasion, by sex, cell and detector."""
        decay = np.exp(-self.data.power * self.log_scale)[:, None, None]
        return np.exp(self.log_baseline[:, None, :] - decay * self.data.spread.T)

    def draw_centres(self, rng: np.random.Generator) -> np.ndarray:
        """The number of animals by sex and cell."""
        return rng.poisson(np.exp(np.minimum(self.log_mean, 25.0)))

    def draw_totals(self, rng: np.random.Generator) -> np.ndarray:
        """The detections at each detector, at a cost that does not grow with the population."""
        centres = self.draw_centres(rng)
        effort = centres[centres > 0, None] * self.data.effort
        return self._detect(effort, self.rates()[centres > 0], rng).sum(axis=0)

    def draw_captures(self, centres: np.ndarray, rng: np.random.Generator) -> Captures:
        """Detect the animals at ``centres``. Each is labelled by its place among all, from 1."""
        pairs, advice = float(centres.sum()) * len(self.data.effort), "Is density too high?"
        require_within(pairs, MAX_SIMULATED, "pairs of an animal and a detector", advice)
        sex, cell = each_animal(centres)
        decay = np.exp(-self.data.power * self.log_scale)[sex, None]
        rate = np.exp(self.log_baseline[sex] - decay * self.data.spread.T[cell])
        counts = self._detect(self.data.effort, rate, rng)
        seen = np.flatnonzero(counts.any(axis=1))
        animal, detector = np.nonzero(counts[seen])
        return Captures(list(seen + 1), sex[seen], animal, detector, counts[seen[animal], detector])

    def _detect(self, effort: np.ndarray, rate: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Detections, given the effort (or occasions) spent at each rate."""
        if self.data.binary:
            return rng.binomial(effort.astype(np.int64), rate)
        return rng.poisson(np.minimum(effort * rate, 1e12))


def each_animal(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sex and the cell of every animal, from the numbers by sex and cell."""
    return np.divmod(np.repeat(np.arange(centres.size), centres.ravel()), centres.shape[1])


def rough_scale(captures: Captures, positions: np.ndarray) -> float:
    """The pooled sd, along one axis, of detections about their animal's mean; 0 if none moved."""
    if len(captures.animal) == len(captures.animals):
        return 0.0
    points, weight = positions[captures.detector], captures.count
    each = np.bincount(captures.animal, weight)
    means = np.column_stack([np.bincount(captures.animal, weight * x) / each for x in points.T])
    squares = weight @ ((points - means[captures.animal]) ** 2).sum(axis=1)
    return float(np.sqrt(squares / (2 * (each - 1).sum())))


def statistics(captures: Captures, positions: np.ndarray, expected: np.ndarray) -> dict[str, float]:
    """Features of a survey; ``expected`` is each detector's mean number of detections."""
    each = np.bincount(captures.animal, captures.count, 1)
    by_detector = np.bincount(captures.detector, captures.count, len(positions))
    visited = np.split(captures.detector, np.flatnonzero(np.diff(captures.animal)) + 1)
    spans = [pdist(positions[own]).max() for own in visited if len(own) > 1] or [0.0]
    return {
        "animals": len(captures.animals),
        "seen_once": (each == 1).sum(),
        "most_detections": each.max(),
        "repeats_in_place": (captures.count - 1).sum(),
        "mean_span": float(np.mean(spans)),
        "longest_span": max(spans),
        "detector_misfit": ((np.sqrt(by_detector) - np.sqrt(expected)) ** 2).sum(),
    }
