"""The fits that users hold, and the methods of a model that make them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from caperlib.checks import goodness_of_fit, overlap, residuals, scores, space
from caperlib.core.model import Model
from caperlib.data.cells.conversion import as_coordinate
from caperlib.data.columns import as_names, find_column
from caperlib.data.writing import write_table
from caperlib.errors import InputError
from caperlib.inference import community
from caperlib.inference.estimates import Estimates, beside
from caperlib.inference.maximum import Maximum
from caperlib.inference.nuts import Settings
from caperlib.inference.optimiser import maximise
from caperlib.inference.posterior import Posterior, sample_model
from caperlib.inference.sandwich import check_errors
from caperlib.results import totals, trends


class Fit(Estimates):
    """A fitted model, however it was fitted. It can be pickled."""

    def check(
        self,
        statistics: str | Sequence[str] | None = None,
        *,
        draws: int | None = None,
        redraw: Sequence[str] = (),
        seed: int = 0,
        by: str | None = None,
    ) -> goodness_of_fit.Check:
        """Goodness of fit: see :func:`caperlib.checks.goodness_of_fit.check`.

        ``by="species"`` checks each species of a community separately.
        """
        chosen: Any = statistics
        if by is not None:
            if by not in ("species", community.community_survey(self.model).species) or statistics:
                raise InputError("by must be 'species', and cannot be given with statistics.")
            chosen = {"species": goodness_of_fit.by_species}
        return goodness_of_fit.check(self, chosen, draws=draws, redraw=redraw, seed=seed)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Each coefficient with its interval, on the link scale.

        If the data do not bound abundance or occupancy, a column ``warning`` says so.
        """
        table = super().summary(interval)  # type: ignore[safe-super]
        # A posterior asks for its summary before it has any warnings.
        flagged = hasattr(self, "warnings") and self.unbounded
        return table.assign(warning=self.caution) if flagged else table

    def total(
        self,
        cells: Any = None,
        by: str | Sequence[str] | None = None,
        *,
        area: str | float | None = None,
        scatter: bool | None = None,
        groups: bool = False,
        interval: float = 0.95,
        draws: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The number of animals, or of occupied sites: a row per stratum, then one for all.

        It is a mean over any random effect whose level ``cells`` do not give. Seasons and species
        are never added together: each has its own rows.

        Args:
            cells: A row for each part of the region, with the covariates, as a table or a file.
                By default, the survey's own sites or state space.
            by: The column or columns of the strata.
            area: A column or a number. For a density it is each row's hectares. Otherwise it is
                how many sites the row stands for, 1 by default; the column ``sites`` adds them up.
            scatter: By default the interval is for the expected number. If True it is for the
                number really at the surveyed sites, given their data. The column ``scatter`` says
                which. A closed population has only the latter.
            groups: Count groups and not animals, if the survey noted the groups' sizes.
            interval: The share of the distribution between ``lower`` and ``upper``.
            draws: How many to use, for NUTS or for the scatter.
            seed: For the scatter.
        """
        found = totals.total(self, cells, by, area, scatter, groups, interval, draws, seed)
        return beside(found.labels, found.results)

    trend = trends.trend

    def change(
        self, start: Any = None, end: Any = None, threshold: float = 0, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """The change of :meth:`trend`'s index, in per cent: a row in all, and one per year.

        The second row is the constant rate of change. It is per season if the labels are not times.

        Args:
            start: A season; by default the first that was surveyed.
            end: A later one; by default the last.
            threshold: ``chance`` is that of a fall of more than this many per cent in all. For
                maximum likelihood it comes from the same approximation as the interval.
            interval: As for :meth:`trend`.
        """
        return trends.change(self, start, end, threshold, interval)[0]

    def check_space(
        self,
        table: pd.DataFrame,
        x: str = "x",
        y: str = "y",
        *,
        breaks: Sequence[float] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Moran's I of the sites' residuals, for each class of distance between two sites.

        ``lower`` and ``upper`` hold 95% of its values in simulated surveys, and a ``p_value`` near
        0 says that neighbours are more alike than the model allows.

        Args:
            table: Holds the model's column of sites and the coordinates ``x`` and ``y``.
            breaks: The classes' limits; by default up to 12 times the spacing of the sites.
            draws: As for :meth:`check`, like ``seed``.
        """
        return space.correlogram(self, table, x, y, breaks, draws, seed)

    def residuals(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        return residuals.residuals(self, draws, seed)

    def plot_effect(self, part: str, covariate: str, *, ax: Any = None) -> Any:
        """Plot a part against one covariate, with the others at typical values."""
        from caperlib.plots.fits import plot_effect

        return plot_effect(self, part, covariate, ax=ax)

    def plot_trend(self, *, ax: Any = None) -> Any:
        """Plot the total abundance, or number of occupied sites, by season."""
        from caperlib.plots.fits import plot_trend

        return plot_trend(self, ax=ax)

    def plot_index(self, base: Any = None, *, ax: Any = None) -> Any:
        """Plot the index of :meth:`trend`."""
        from caperlib.plots.trends import plot_index

        return plot_index(self.trend(base), ax=ax)

    def plot_change(
        self, start: Any = None, end: Any = None, threshold: float = 0, *, ax: Any = None
    ) -> Any:
        """Plot the distribution of :meth:`change`, and the chance of a fall beyond a threshold."""
        from caperlib.plots.trends import plot_change

        return plot_change(*trends.change(self, start, end, threshold), ax=ax)

    def plot_map(
        self,
        part: str,
        grid: pd.DataFrame,
        x: str = "x",
        y: str = "y",
        *,
        draws: int = 1000,
        export: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Map a part and its standard error; returns the figure.

        Args:
            part: Which part.
            grid: A row per cell, with the covariates and the coordinates ``x`` and ``y``.
            draws: How many to predict from.
            export: Also write the prediction as a CSV file, which a GIS opens as points.
            overwrite: Replace that file if it exists.
        """
        from caperlib.plots.fits import quantity
        from caperlib.plots.grids import plot_grid

        x, y = (find_column(grid.columns, name, "a coordinate") for name in (x, y))
        grid = grid.assign(**{name: as_coordinate(grid, name) for name in (x, y)})
        if grid.empty or grid[[x, y]].isna().any(axis=None) or grid.duplicated([x, y]).any():
            raise InputError(f"A map needs one row for each place, with both '{x}' and '{y}'.")
        table = self.predict(part, grid, draws=draws, random="mean")
        if export is not None:
            write_table(table, export, overwrite=overwrite)
        return plot_grid(table, x, y, quantity(self, part))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        total: pd.DataFrame | bool = False,
        trend: pd.DataFrame | bool = False,
        change: pd.DataFrame | bool = False,
        ranking: pd.DataFrame | None = None,
        average: pd.DataFrame | None = None,
        power: pd.DataFrame | None = None,
        check: goodness_of_fit.Check | bool = True,
        notes: Sequence[str] = (),
        cautions: Sequence[str] = (),
        command: str | None = None,
        seed: int = 0,
        overwrite: bool = False,
    ) -> Any:
        """Write one HTML page that needs no network: data, model, estimates, checks and methods.

        Args:
            path: A file whose name ends in ``.html``.
            title: By default, the model and the file that it was fitted to.
            total: What :meth:`total` returned, or True for its defaults.
            trend: The same for :meth:`trend`, as ``change`` is for :meth:`change`.
            ranking: What :func:`caperlib.compare` returned.
            average: The ``summary()`` of :func:`caperlib.average`.
            power: What :func:`caperlib.power` returned.
            check: What :meth:`check` returned; True to run it, or False to leave it out.
            notes: Sentences of your own, which open the summary.
            cautions: Warnings of your own, to stand beside the fit's.
            command: What made the fit. By default, the Python call is written out.
            seed: For the checks, the residuals and the hidden states.
            overwrite: Replace the file if it exists.

        Returns:
            Its ``path``, and its ``findings``, ``checks``, ``warnings`` and ``methods`` as text.
        """
        from caperlib.results.report import write_report

        tables = {"total": total, "trend": trend, "change": change}
        return write_report(
            self, path, tables | {"ranking": ranking, "average": average, "power": power},
            title=title, check=check, notes=as_names(notes), cautions=as_names(cautions),
            command=command, seed=seed, overwrite=overwrite,
        )  # fmt: skip

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit and its data as NetCDF; :func:`caperlib.load_fit` reads it back."""
        from caperlib.inference.storage import save_fit

        save_fit(self, path, overwrite=overwrite)


class BayesFit(Fit, Posterior):
    """A fit by NUTS."""

    def overlap(self) -> pd.DataFrame:
        """How much each posterior overlaps its prior, from 0 to 1 (the data taught nothing)."""
        return overlap.overlap_table(self.model.parameters, self.scalars)

    def richness(self, interval: float = 0.95, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """How many of a community's species are at each site, given the data.

        A row per site and season: ``observed``, ``mean``, ``sd``, ``lower`` and ``upper``. Species
        that the table does not name are not counted.
        """
        return community.richness(self, interval, draws, seed)

    def species_effects(self, interval: float = 0.95) -> pd.DataFrame:
        """Each species' coefficients, on the link scale; ``summary`` has the community's."""
        return community.species_effects(self, interval)

    def plot_species(self, part: str, term: str = "Intercept", *, ax: Any = None) -> Any:
        """Plot one coefficient of each species, over the community's mean."""
        from caperlib.plots.fits import plot_species

        return plot_species(self, part, term, ax=ax)

    def loo(self) -> scores.Score:
        """Leave-one-site-out cross-validation: see :func:`caperlib.checks.scores.loo`."""
        return scores.loo(self)


class MLFit(Fit, Maximum):
    """A fit by maximum likelihood."""


class Fittable(Model):
    """A model with the two ways to fit it."""

    def plot_data(self) -> Any:
        """Draw the data as the model has them, to compare with the field sheets."""
        from caperlib.plots.surveys import plot_survey

        return plot_survey(self)

    def fit(
        self,
        seed: int | None = None,
        *,
        keep_visit_effects: bool = False,
        holdout: Iterable[Any] | None = None,
        cache: bool | str | os.PathLike[str] = False,
        **options: Any,
    ) -> BayesFit:
        """Sample the posterior of ``pymc`` by NUTS.

        Nothing is compiled, and PyMC is not imported, unless something was added to ``pymc``.

        Args:
            seed: The same seed gives the same fit.
            keep_visit_effects: Store every draw of random effects that have a level per visit.
                Otherwise about 200 draws of them are kept, on which checks then rest.
            holdout: Sites whose likelihood is left out, for cross-validation.
            cache: Read the fit back if it was made before, with the same seed, data, model and
                code: from this folder, or from the user's cache if True. A model whose ``pymc``
                was added to is always sampled anew.
            options: ``draws``, ``tune``, ``chains``, ``cores``, ``target_accept``, ``low_rank``,
                ``min_depth``, ``max_depth`` and ``progress``, as in :func:`caperlib.sample`.
        """
        if widening := sorted({"errors", "c_hat"} & set(options)):
            raise InputError(
                f"{widening[0]} belongs to fit_ml(): a posterior cannot be widened afterwards. Put "
                "the extra scatter in the model, as with (1 | site) or mixture='negbin'."
            )
        Settings.of(options)  # refuses an unknown one, even if the fit is in the cache
        settings = seed, keep_visit_effects, self.included(holdout), options
        if not cache or seed is None or self.extended:
            return fit_bayes(self, *settings).warn()
        from caperlib.inference.cache import kept
        from caperlib.inference.storage import groups_of, posterior_from

        kind = type(self)
        groups = kept(
            [kind.__qualname__, self.arguments(), self.priors, self.centring, *settings],
            kind.__module__,
            lambda: groups_of(fit_bayes(self, *settings)),
            None if cache is True else Path(cache),
        )
        return BayesFit(self, *posterior_from(groups)).warn()

    def fit_ml(
        self,
        *,
        holdout: Iterable[Any] | None = None,
        nodes: int = 1,
        errors: str = "model",
        c_hat: float | None = None,
    ) -> MLFit:
        """Maximise the likelihood. The priors, and anything added to ``pymc``, play no part.

        Args:
            holdout: Sites whose likelihood is left out, for cross-validation.
            nodes: The model may have one random term, if each site has one level of it. It is
                integrated out on this many nodes: 1 is Laplace's approximation, as in unmarked,
                and 25 is exact for most purposes.
            errors: ``"robust"`` takes the standard errors from the scatter between sites, so they
                allow for clumped counts. The estimates stay the same.
            c_hat: Instead, multiply every variance by this, such as ``fit.check().c_hat``.
        """
        check_errors(self, errors, c_hat)
        peak: tuple[Any, ...] = *maximise(self, self.included(holdout), nodes), errors, c_hat
        return MLFit(self, *peak).warn()


def fit_bayes(
    model: Model,
    seed: int | None,
    keep_visit_effects: bool,
    included: np.ndarray | None,
    options: Mapping[str, Any],
) -> BayesFit:
    """As ``model.fit``, on the ``included`` sites if given, without raising its warnings."""
    return BayesFit(model, *sample_model(model, seed, keep_visit_effects, included, options))
