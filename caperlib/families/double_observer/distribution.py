"""The double-observer model as a PyMC distribution."""

from typing import Any

from caperlib.core.distribution import SurveyDistribution, on_link
from caperlib.families.double_observer.kernel import THREE_CELLS, DoubleObserverLikelihood
from caperlib.families.multinomial.kernel import cell_positions


class DoubleObserver(SurveyDistribution):
    r"""Three counts a site (seen by A only, by B only, by both), with abundance summed out.

    .. math:: y_i \sim \text{Poisson}\big(\mu_i \, [p_A (1 - p_B), (1 - p_A) p_B, p_A p_B]\big)

    Args:
        mu: The mean number of animals on a site; or give ``log_mu``.
        p: The chance that an observer sees an animal; or give ``logit_p``. It broadcasts to
            ``(sites, 2)``, with A first.
        cell: With ``site``, which of the three each count is, from 0.
        options: ``surveyed``, ``site`` and the rest of :class:`SurveyDistribution`.
    """

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        mu: Any = None,
        p: Any = None,
        *,
        log_mu: Any = None,
        logit_p: Any = None,
        cell: Any = None,
        **options: Any,
    ) -> Any:
        eta = {
            "abundance": on_link(mu=mu, log_mu=log_mu),
            "detection": on_link(p=p, logit_p=logit_p),
            "cell": cell_positions(cell, 3, THREE_CELLS, options),
        }
        return super().dist(DoubleObserverLikelihood(), eta, **options)
