"""The reasons not to trust a synchrony analysis fully."""

import math
from collections.abc import Iterator

import numpy as np

from fem_diffusion.census.replicates import Draws, too_few
from fem_diffusion.census.synchrony.joint import DROP, Correlation
from fem_diffusion.census.synchrony.local import LocalFits
from fem_diffusion.census.synchrony.steps import Steps
from fem_diffusion.errors import Caution, listing
from fem_diffusion.text import figure

_LARGE_VARIANCE = 0.5
"""An environmental variance at which an ordinary year halves or doubles the population."""
_FAR_BEYOND = 2
"""K is an extrapolation if it is this many times the largest count."""
_TAIL = 0.025
"""Of a 95% interval. A larger share of odd replicates could move a limit."""


def of_sites(steps: Steps, fits: LocalFits) -> Iterator[Caution]:
    """The sites whose own model is in doubt."""
    if sites := listing(steps.named(fits.beta == 0)):
        yield Caution(
            "boundary",
            f"No density dependence at {sites}: growth does not fall with size. They are fitted without it, so r is "
            "their mean growth rate and there is no K. Their residuals are used.",
        )
    if sites := listing(steps.named((fits.beta > 0) & (fits.r <= 0))):
        yield Caution(
            "not_determined",
            f"No carrying capacity at {sites}: r is not positive, so they decline at every size. Their residuals are "
            "used.",
        )
    largest = np.maximum(steps.before, steps.after).max(axis=1)
    if sites := listing(steps.named(largest < fits.K / _FAR_BEYOND)):
        yield Caution(
            "extrapolation",
            f"K is more than {_FAR_BEYOND} times the largest count at {sites}, and so is an extrapolation.",
        )
    if sites := listing(steps.named(fits.sigma2 == 0)):
        yield Caution(
            "boundary",
            f"The demographic variance explains all the noise at {sites}, so sigma2 is 0 and they say nothing about "
            "synchrony. Check the demographic variance.",
        )
    if sites := listing(steps.named(fits.sigma2 > _LARGE_VARIANCE)):
        yield Caution(
            "assumption",
            f"The environmental variance is above {_LARGE_VARIANCE} at {sites}. The model is meant for moderate "
            "fluctuations and exact counts; errors of counting inflate r and weaken the correlation.",
        )


def of_correlation(
    models: dict[str, Correlation], shape: str, limits: tuple[float | None, float | None], nearest: float
) -> Iterator[Caution]:
    """`limits` is the scale's profile interval, and `nearest` the least distance between sites that overlap."""
    best = models[shape]
    if not best.converged:
        yield Caution(
            "not_converged",
            "The search for the correlation did not converge. Check for series that are copies of others.",
        )
    if best.rho0 == 0:
        yield Caution(
            "boundary", "The residuals show no positive correlation, so rho0 and rho_inf are 0 and there is no scale."
        )
    elif math.isnan(best.scale):
        yield Caution(
            "boundary", "The correlation does not fall with distance, so rho0 equals rho_inf and there is no scale."
        )
    elif None in limits:
        weak = best.loglik - models["constant"].loglik < DROP
        cause = "a constant correlation fits about as well" if weak else "the sites are too far apart or too close"
        yield Caution(
            "not_determined", f"The data do not determine the scale: {cause}. Do not report it without its interval."
        )
    if best.scale < nearest:
        yield Caution(
            "extrapolation",
            f"The scale is shorter than the least distance between sites, {figure(nearest)} m, so rho0 is an "
            "extrapolation.",
        )
    if best.rho0 > 1 - 1e-6:
        yield Caution(
            "boundary", "rho0 is at its upper limit of 1. Check that no site is given twice under different names."
        )


def of_bootstrap(steps: Steps, fits: LocalFits, draws: Draws, *, scaled: bool) -> Iterator[Caution]:
    """What the replicates show. `scaled` says whether the fit has a scale."""
    count = len(draws["r"])
    yield from too_few(count, 1 - 2 * _TAIL)
    if failed := int((~draws["converged"]).sum()):
        yield Caution("failed", f"The search for the correlation stopped short in {failed} of {count:,} replicates.")
    if scaled and (share := np.isnan(draws["scale"]).mean()) > _TAIL:
        yield Caution(
            "approximate",
            f"In {share:.0%} of the replicates the correlation does not fall with distance. The scale's bootstrap "
            "interval rests on the others, and is too narrow.",
        )
    if shaky := steps.named(np.isfinite(fits.K) & (np.isnan(draws["K"]).mean(axis=0) > _TAIL)):
        yield Caution(
            "vague", f"Over {_TAIL:.1%} of the replicates have no K at {listing(shaky)}. Its SD rests on the others."
        )
    if (share := draws["crashed"].mean()) > _TAIL:
        yield Caution(
            "zeros",
            f"In {share:.0%} of the replicates some site fell to zero. That step was left out, as it is in data, and "
            "the series went on from the observed count.",
        )
