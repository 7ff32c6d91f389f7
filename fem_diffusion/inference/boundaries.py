"""The one-sided profile limits of a fit's estimates that have run to a boundary, such as mu = 0 or p = 1."""

from contextlib import suppress

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.limits import Peak, Search
from fem_diffusion.inference.optimise.trust_region import Summit, Surface
from fem_diffusion.inference.results.wald import Information, boundary_sides
from fem_diffusion.progress import stage

OPERATIONS = 3e10
"""One search costs some tens of likelihoods. A fit makes as many as these operations would pay for one likelihood
each, and leaves the rest to `profile`."""
FEWEST, MOST = 2, 24
TOO_DEAR = 1e11
"""Operations in one likelihood, some seconds' worth, from which even one search would add minutes to the fit."""
MANY, DEAR_WITH_MANY = 6, 1e9
"""With more coefficients than the first, a search costs twice the fit. It is then made only below the second."""


def boundary_limits(
    surface: Surface, summit: Summit, information: Information, cost: float
) -> tuple[tuple[int, float], ...]:
    """Coefficients on a boundary, each with its 95% limit. `cost` is the operations in one likelihood."""
    sides = boundary_sides(surface.chart, summit.theta, information)
    chosen = np.flatnonzero(sides)[: int(np.clip(OPERATIONS / max(cost, 1.0), FEWEST, MOST))]
    if not len(chosen) or cost > (DEAR_WITH_MANY if len(sides) > MANY else TOO_DEAR):
        return ()
    peak, found = Peak(surface, summit.theta, summit.loglik, information, summit.here.gradient, summit.curvature), []
    with stage("Finding the limits of estimates on a boundary", len(chosen)) as step:
        for i in chosen:
            with suppress(InputError):  # its warning then sends the reader to `profile`
                distance = Search(peak, -sides[i] * np.eye(len(sides))[i]).run()[0]
                found.append((int(i), float(summit.theta[i] - sides[i] * distance)))
            step()
    return tuple((i, limit) for i, limit in found if np.isfinite(limit))
