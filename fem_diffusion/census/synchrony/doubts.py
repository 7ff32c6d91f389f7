"""The reasons not to trust a synchrony analysis fully."""

import math

import numpy as np

from fem_diffusion.census.synchrony.bootstrap import Draws
from fem_diffusion.census.synchrony.joint import DROP, Correlation
from fem_diffusion.census.synchrony.local import LocalFits
from fem_diffusion.census.synchrony.steps import Steps
from fem_diffusion.errors import listing
from fem_diffusion.text import figure

_LARGE_VARIANCE = 0.5
_FAR_BEYOND = 2
_FEW_REPLICATES = 200
_TAIL = 0.025


def local_doubts(steps: Steps, fits: LocalFits) -> list[str]:
    cases = {
        "No density dependence at {}: growth does not fall with size. They are fitted without it, so r is their mean "
        "growth rate and there is no K. Their residuals are used.": fits.beta == 0,
        "No carrying capacity at {}: r is not positive, so they decline at every size. Their residuals are used.": (
            (fits.beta > 0) & (fits.r <= 0)
        ),
        f"K is more than {_FAR_BEYOND} times the largest count at {{}}, and so is an extrapolation.": (
            np.maximum(steps.before, steps.after).max(axis=1) < fits.K / _FAR_BEYOND
        ),
        "The demographic variance explains all the noise at {}, so sigma2 is 0 and they say nothing about synchrony. "
        "Check the demographic variance.": fits.sigma2 == 0,
        f"The environmental variance is above {_LARGE_VARIANCE} at {{}}. The model is meant for moderate fluctuations "
        "and exact counts; errors of counting inflate r and weaken the correlation.": fits.sigma2 > _LARGE_VARIANCE,
    }
    return [text.format(listing(steps.named(chosen))) for text, chosen in cases.items() if chosen.any()]


def spatial_doubts(
    models: dict[str, Correlation], shape: str, limits: tuple[float | None, float | None], nearest: float
) -> list[str]:
    """`limits` is the scale's profile interval, and `nearest` the least distance between sites that overlap."""
    best, found = models[shape], []
    if not best.converged:
        found.append("The search for the correlation did not converge. Check for series that are copies of others.")
    if best.rho0 == 0:
        found.append("The residuals show no positive correlation, so rho0 and rho_inf are 0 and there is no scale.")
    elif math.isnan(best.scale):
        found.append("The correlation does not fall with distance, so rho0 equals rho_inf and there is no scale.")
    elif None in limits:
        weak = best.loglik - models["constant"].loglik < DROP
        cause = "a constant correlation fits about as well" if weak else "the sites are too far apart or too close"
        found.append(f"The data do not determine the scale: {cause}. Do not report it without its interval.")
    if best.scale < nearest:
        found.append(
            f"The scale is shorter than the least distance between sites, {figure(nearest)} m, so rho0 is an "
            "extrapolation."
        )
    if best.rho0 > 1 - 1e-6:
        found.append("rho0 is at its upper limit of 1. Check that no site is given twice under different names.")
    return found


def bootstrap_doubts(steps: Steps, fits: LocalFits, draws: Draws, *, scaled: bool) -> list[str]:
    count, found = len(draws["r"]), []
    if count < _FEW_REPLICATES:
        found.append(f"{count} replicates are few for 95% intervals. Use 1,000 to publish.")
    if failed := int((~draws["converged"]).sum()):
        found.append(f"The search for the correlation stopped short in {failed} of {count:,} replicates.")
    if scaled and (share := np.isnan(draws["scale"]).mean()) > _TAIL:
        found.append(
            f"In {share:.0%} of the replicates the correlation does not fall with distance. The scale's bootstrap "
            "interval rests on the others, and is too narrow."
        )
    if shaky := steps.named(np.isfinite(fits.K) & (np.isnan(draws["K"]).mean(axis=0) > _TAIL)):
        found.append(f"Over {_TAIL:.1%} of the replicates have no K at {listing(shaky)}. Its SD rests on the others.")
    if (share := draws["crashed"].mean()) > _TAIL:
        found.append(
            f"In {share:.0%} of the replicates some site fell to zero. That step was left out, as it is in data, and "
            "the series went on from the observed count."
        )
    return found
