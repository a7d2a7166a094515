"""Spatial capture-recapture: density from where individuals were detected."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import expit, gammaln, log_expit

from caperlib.core.as_read import AsRead, ShowsReading, labels_in
from caperlib.core.likelihood import NONE, Predictors
from caperlib.core.model import Model
from caperlib.data.columns import find_column, label, listing, match_column, require_table
from caperlib.design.formula import Formula, parse_formula
from caperlib.design.parameters import Priors
from caperlib.design.parts import Part
from caperlib.errors import InputError
from caperlib.families.spatial_capture.concerns import concerns
from caperlib.families.spatial_capture.kernel import Encounters, spatial_capture
from caperlib.families.spatial_capture.population import Population
from caperlib.families.spatial_capture.replicates import Surface, rough_scale, statistics
from caperlib.families.spatial_capture.simulator import capture_table, simulate
from caperlib.families.spatial_capture.state_space import HECTARE, lay_out, with_covariates
from caperlib.families.spatial_capture.survey import SEXES, Detectors, read_captures
from caperlib.fit import Fittable

POWERS = {"half-normal": 2, "exponential": 1}
TYPICAL_TOTAL = 100  # the default prior on density is centred on this many animals
UNBOUNDED = 1e9  # a total above this is reported as missing


class SpatialCapture(ShowsReading, Fittable, Model):
    r"""Each animal has an activity centre, and is detected less often the further from it.

    A cell of area :math:`A_c` holds a Poisson number of centres, with mean :math:`D_c A_c`. At a
    distance :math:`d`, an animal's mean count (or its chance of detection on one occasion) is

    .. math:: b \exp(-d^2 / 2 \sigma^2) \quad \text{or} \quad b \exp(-d / \sigma).

    Coordinates are metres, areas hectares, and density is per hectare.

    Args:
        detections: One row per detection.
        detectors: One row per detector, including those that detected nothing.
        animal: The column of ``detections`` that names the animal.
        detector: The column of both tables that names the detector.
        sex: A column of ``detections``: F, M or blank. Formulas may then use it.
        count: A column of ``detections``, if a row can stand for several.
        effort: For counts, a column of ``detectors`` that multiplies the mean.
        occasion: A column of ``detections``, for binary detections over occasions.
        occasions: How many there were: a number, or a column of ``detectors``.
        coordinates: The two columns of position, in ``detectors`` and ``state_space``.
        state_space: One row per cell of habitat, with its covariates.
        area: A column of ``state_space``, or the area of every cell.
        buffer: In place of ``state_space``, use all the ground within this distance of a detector.
        spacing: The width of its cells; by default an eighth of the buffer.
        bounded: The habitat ends where the state space does, so do not ask for a larger one.
        curve: ``"half-normal"`` or ``"exponential"``.
        density: Formula for the log of :math:`D`, on the state space.
        detection: Formula for :math:`b` (its log, or logit if binary), on detectors and sex.
        scale: Formula for the log of :math:`\sigma`, on sex.
        priors: Priors by part and term, in place of the defaults.
        centring: For random terms that the data pin down well, 1 (centred) samples faster than 0.
        missing: ``"drop"`` leaves out, and reports, detectors with a blank covariate.

    >>> traps = pd.DataFrame({"detector": range(64)})
    >>> traps["y"], traps["x"] = 200 * np.array(np.divmod(traps["detector"], 8))
    >>> table, truth = SpatialCapture.simulate(traps, buffer=600, density=1, scale=150, seed=1)
    >>> fit = SpatialCapture(table, traps, buffer=600).fit_ml()
    >>> round(float(fit.latent().overview().loc["density", "estimate"]))
    1
    """

    simulate = classmethod(simulate)
    comparison_advice = "Fit both to the same detections and detectors, with sex= in both or none."

    def __init__(
        self,
        detections: pd.DataFrame,
        detectors: pd.DataFrame,
        *,
        animal: str = "animal",
        detector: str = "detector",
        sex: str | None = None,
        count: str | None = None,
        effort: str | float | None = None,
        occasion: str | None = None,
        occasions: str | int | None = None,
        coordinates: Sequence[str] = ("x", "y"),
        state_space: pd.DataFrame | None = None,
        area: str | float = "area",
        buffer: float | None = None,
        spacing: float | None = None,
        bounded: bool = False,
        curve: str = "half-normal",
        density: str = "~ 1",
        detection: str = "~ 1",
        scale: str = "~ 1",
        priors: Priors | None = None,
        centring: Mapping[str, float] | None = None,
        missing: str = "error",
    ) -> None:
        given = dict(locals())
        self._arguments = {
            name: value.copy() if isinstance(value, pd.DataFrame) else value
            for name, value in given.items()
            if name not in ("self", "priors", "centring", "__class__")
        }
        if curve not in POWERS:
            raise InputError(f"curve must be one of {listing(POWERS)}, not {curve!r}.")
        power, binary = POWERS[curve], occasion is not None
        if binary != (occasions is not None):
            raise InputError(
                "Binary detections need both occasion= (the column) and occasions= (how many there "
                "were, including any on which nothing was detected). For counts, give neither."
            )
        if binary and effort is not None:
            raise InputError("effort is for counts. Binary detections take occasions by detector.")
        columns = list(require_table(detectors, "detectors").columns)
        require_table(detections, "detections")
        sex = None if sex is None else find_column(detections.columns, sex, "the sex")
        self.sex, by_sex = sex, [] if sex is None else [sex]
        if sex is None and "".join(str(scale).split()) not in ("~1", "1"):
            raise InputError("The scale can depend on sex alone: name that column with sex=.")
        on_detection = parse_formula(detection, dict.fromkeys(by_sex + columns), "detection")
        covariates = [name for name in on_detection.columns if name != sex]
        detectors = with_covariates(detectors, on_detection)
        amount = next(value for value in (occasions, effort, 1) if value is not None)
        self.detectors = Detectors(
            detectors, detector, coordinates, amount, binary, covariates, missing
        )
        self.captures = found = read_captures(
            detections, self.detectors, animal, sex, occasion, count, occasions
        )
        self.cells, self.centres, self.areas = lay_out(
            self.detectors.positions, state_space, coordinates, area, buffer, spacing
        )
        self.encounters = Encounters(
            np.searchsorted(found.animal, np.arange(len(found.animals) + 1)),
            found.detector,
            found.count,
            found.sex,
            self.detectors.effort,
            cdist(self.detectors.positions, self.centres) ** power / power,
            power,
            binary,
        )
        self._log_areas = np.log(self.areas)
        # The terms of each animal's log-likelihood that depend on the data alone.
        constant = found.count * np.log(self.detectors.effort[found.detector])
        constant = np.zeros(len(constant)) if binary else constant - gammaln(found.count + 1)
        self._constant = np.bincount(found.animal, constant, len(found.animals))
        super().__init__(
            self._parts(density, on_detection, scale),
            sites=found.animals,
            unit_site=np.arange(len(found.animals)),
            priors=priors,
            centring=centring,
        )
        if len(self.detectors.effort) == 1 and "scale" not in self.priors:
            raise InputError(
                "The model is not identifiable: one detector cannot measure the scale of "
                "movement. Add detectors, or give scale an informative prior."
            )

    def _parts(self, density: str, detection: Formula, scale: str) -> list[Part]:
        """Each default prior is centred by the design alone, never by the detections."""
        by_sex, points = [] if self.sex is None else [self.sex], self.detectors.positions
        gaps = KDTree(points).query(points, k=2)[0][:, 1]
        gaps = gaps[(gaps > 0) & np.isfinite(gaps)]
        gap = np.median(gaps) if len(gaps) else np.sqrt(np.median(self.areas) * HECTARE)
        where = [str(match_column(self.cells, name)) for name in self._arguments["coordinates"]]
        on_density = parse_formula(density, self.cells.columns, "density")
        self.cells = with_covariates(self.cells, on_density)
        rows, single = self._each_sex(self.detectors.rows), pd.DataFrame(index=[0])
        parts = [
            Part(
                "density", on_density, self.cells, "log", labels=where,
                typical=np.log(TYPICAL_TOTAL / self.areas.sum()),
            ),
            Part(
                "detection", detection, rows, "logit" if self.encounters.binary else "log",
                site=np.arange(len(rows)) % len(points), labels=[*by_sex, self.detectors.name],
                typical=0 if self.encounters.binary else -np.log(self.detectors.effort.mean()),
            ),
            Part("scale", scale, self._each_sex(single), "log", labels=by_sex, typical=np.log(gap)),
        ]  # fmt: skip
        return parts + [Part("male_share", "~ 1", single, "logit") for _ in by_sex]

    def _each_sex(self, rows: pd.DataFrame) -> pd.DataFrame:
        """``rows`` for females, then again for males, with the sex as the first column."""
        if self.sex is None:
            return rows.reset_index(drop=True)
        both = pd.concat([rows, rows], ignore_index=True).drop(columns=self.sex, errors="ignore")
        both.insert(0, self.sex, np.repeat(SEXES, len(rows)))
        return both

    def surface(self, eta: Predictors) -> Surface:
        """The linear predictors, arranged by sex as the kernel takes them."""
        log_mean = (eta["density"] + self._log_areas)[None]
        if self.sex is not None:
            logit = eta["male_share"][0]
            log_mean = log_mean + log_expit(np.array([[-logit], [logit]]))
        baseline = log_expit(eta["detection"]) if self.encounters.binary else eta["detection"]
        return Surface(self.encounters, log_mean, baseline.reshape(len(log_mean), -1), eta["scale"])

    def kernel(self, eta: Predictors) -> tuple[np.ndarray, Predictors]:
        """Each animal's history given that it was detected, then the number detected."""
        surface = self.surface(eta)
        sums, detectable, d_mean, d_baseline, d_scale, _, _ = spatial_capture(*surface, NONE)
        gradients = {
            "density": d_mean.sum(axis=0),
            "detection": d_baseline.ravel(),
            "scale": d_scale,
        }
        if self.encounters.binary:
            gradients["detection"] *= expit(-eta["detection"])
        if self.sex is not None:
            females, males = d_mean.sum(axis=1)
            gradients["male_share"] = males - (females + males) * expit(eta["male_share"])
        # The floor keeps the logarithm finite; it cancels in the sum.
        log_detectable = np.log(max(detectable, 1e-300))
        number = len(sums) * log_detectable - detectable - self.captures.log_orderings
        return np.append(sums + self._constant - log_detectable, number), gradients

    def site_log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        """The log-probability of each animal's history, given that it was detected."""
        return self.kernel(self.parameters.predictors(theta))[0][:-1]

    @property
    def state_parts(self) -> list[str]:
        return ["density"]

    def own_cells(self) -> tuple[pd.DataFrame, np.ndarray | None]:
        return self.cells, self.areas

    def latent(self, theta: np.ndarray, rng: np.random.Generator) -> Population:
        units = self._each_sex(self.cells)
        draws = np.empty((len(theta), len(units)))
        for row, own in zip(theta, draws, strict=True):
            surface = self.surface(self.parameters.predictors(row))
            *_, unseen, centre = spatial_capture(*surface, rng.random(len(self.sites)))
            own[:] = rng.poisson(np.fmin(unseen.ravel(), 2 * UNBOUNDED))
            own += np.bincount(centre, minlength=len(own))
        if draws.sum(axis=1).max() > UNBOUNDED:
            draws[:] = np.nan
        return Population("abundance", units, draws, centres=self.centres, areas=self.areas)

    @property
    def observed(self) -> np.ndarray:
        """The number of detections at each detector."""
        found = self.captures
        return np.bincount(found.detector, found.count, len(self.detectors.effort)).astype(np.int64)

    def response_labels(self) -> pd.DataFrame:
        return self.detectors.rows[[self.detectors.name]].reset_index(drop=True)

    def expected_response(self, eta: Predictors) -> np.ndarray:
        surface = self.surface(eta)
        per_effort = np.einsum("gc,gcj->j", np.exp(surface.log_mean), surface.rates())
        return per_effort * self.detectors.effort

    def draw_response(self, eta: Predictors, rng: np.random.Generator) -> np.ndarray:
        return self.surface(eta).draw_totals(rng)

    def with_response(self, response: np.ndarray) -> Self:
        raise InputError(
            "Totals by detector do not say who was detected. For a survey that can be fitted "
            "again, use fit.simulate()."
        )

    def draw_table(self, eta: Predictors, rng: np.random.Generator) -> pd.DataFrame:
        surface = self.surface(eta)
        drawn = surface.draw_captures(surface.draw_centres(rng), rng)
        unsexed = (self.captures.sex < 0).sum() / max(len(self.sites), 1)
        return capture_table(self, drawn, unsexed, rng)

    def discrepancies(
        self, eta: Predictors, rng: np.random.Generator
    ) -> dict[str, tuple[float, float]]:
        surface, expected = self.surface(eta), self.expected_response(eta)
        drawn = surface.draw_captures(surface.draw_centres(rng), rng)
        real = statistics(self.captures, self.detectors.positions, expected)
        simulated = statistics(drawn, self.detectors.positions, expected)
        return {name: (real[name], simulated[name]) for name in real}

    def prediction_rows(self, part: str) -> pd.DataFrame:
        if part == "detection":  # Detectors that were never set are predicted too.
            return self._each_sex(self.detectors.table)
        return self.parts[part].rows

    def start(self) -> dict[str, float]:
        found, points = self.captures, self.detectors.positions
        scale = rough_scale(found, points) or np.exp(self.parts["scale"].typical)
        scale /= np.sqrt(3) if self.encounters.power == 1 else 1
        baseline = np.log(0.5 / self.detectors.effort.mean())
        near = self.encounters.spread.min(axis=0) <= 2 * scale**self.encounters.power
        searched = self.areas[near].sum() or self.areas.sum()
        density = np.log(1.5 * max(len(found.animals), 1) / searched)
        return {"density": density, "detection": baseline, "scale": np.log(scale)}

    def concerns(self, theta: np.ndarray) -> list[str]:
        return concerns(self, self.surface(self.parameters.predictors(theta.mean(axis=0))))

    def fingerprint(self) -> str:
        found, data = self.captures, self.encounters
        labels = [list(map(label, own)) for own in (self.sites, self.response_labels().iloc[:, 0])]
        arrays = [own.tolist() for own in (found.animal, found.detector, found.count, found.sex)]
        occasions = data.effort.tolist() if data.binary else None
        described = [labels, arrays, occasions, bool(self.sex)]
        return hashlib.sha256(repr(described).encode()).hexdigest()

    def arguments(self) -> dict[str, Any]:
        return self._arguments | {"coordinates": list(self._arguments["coordinates"])}

    @property
    def as_read(self) -> AsRead:
        """The animals, detectors, units and unused columns of the detections, as they were read."""
        given, (x, y) = self._arguments, self.detectors.positions.T
        roles = filter(None, map(given.get, ("animal", "detector", "sex", "count", "occasion")))
        columns = given["detections"].columns
        used = {match_column(columns, name) for name in roles}
        span = f"x from {x.min():.7g} to {x.max():.7g} m, y from {y.min():.7g} to {y.max():.7g} m"
        return AsRead(
            animals=labels_in(pd.Series(self.captures.animals, name=given["animal"])),
            detectors=labels_in(self.detectors.rows[self.detectors.name]),
            response=f"{self.observed.sum():,} detections",
            units=f"{span}; the state space has {self.areas.sum():,.0f} ha",
            unused=[str(name) for name in columns if name not in used],
        )

    def describe(self) -> str:
        return (
            f"SpatialCapture model: {self.observed.sum():,} detections of {len(self.sites):,} "
            f"animals at {len(self.observed):,} detectors; {len(self.areas):,} cells, "
            f"{self.areas.sum():,.0f} ha"
        )
