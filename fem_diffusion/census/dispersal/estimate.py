"""The growth rate a and the dispersal rate m from one species' counts."""

from collections.abc import Mapping
from typing import Any

from fem_diffusion.batch import BatchOptions, whole
from fem_diffusion.batch.tasks import one_blas_thread
from fem_diffusion.census.counts import read_counts
from fem_diffusion.census.dispersal.regression import fit_regression
from fem_diffusion.census.dispersal.resampling import FEWEST_REPLICATES, METHODS
from fem_diffusion.census.dispersal.result import STATE_SPACE, YULE_WALKER, DispersalFit
from fem_diffusion.census.dispersal.series import prepare
from fem_diffusion.census.dispersal.statespace_result import as_result, fit_model
from fem_diffusion.census.options import between, choice
from fem_diffusion.census.replicates import check_count
from fem_diffusion.errors import InputError, warn


def fit_dispersal(
    counts: Any,
    connectivity: Any,
    *,
    method: str | None = None,
    continuous: bool = False,
    sizes: Any = None,
    scale: float | str | None = None,
    kernel: str = "exponential",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    centre: str = "site",
    discard: int = 0,
    intervals: str | None = None,
    replicates: int = 1000,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Any = None,
) -> DispersalFit:
    """Estimate growth near equilibrium and dispersal from counts, in the model of Schneeberger & Jansen (2006).

    Args:
        counts: A table of counts, or what `read_counts` gives.
        connectivity: A `Connectivity`, a `Link`, "ring", "chain", "island", "lattice:3x4", "torus:3x4", or a matrix,
            a list of links, distances or positions, in memory or in a file.
        method: "state-space", the default, allows for counting error, gaps and short series. "yule-walker" is the
            paper's estimator, which takes the counts as exact. Naming its `intervals` chooses it too.
        continuous: Whether growth and dispersal go on all the time, as with overlapping generations.
        sizes: The patches' sizes: a list, a map from site, a table `site, size`, or "means" for the mean counts.
        scale: For positions, the scale of dispersal in metres; for distances, in their unit. "estimate" fits it.
        kernel: How links weaken with distance: "exponential", "gaussian" or "neighbours".
        options: How a table of positions is read, as in `{"sites": {"x": "UTM_E", "y": "UTM_N", "unit": "km"}}`.
        centre: "site" gives each site its own equilibrium. "overall" gives all one, as the paper does.
        discard: How many censuses to drop at the start, as a transient.
        intervals: "profile" for the state-space method; "bootstrap" or "monte-carlo" for the paper's.
        replicates: How many the paper's method makes, or how many draws the result holds.
        level: Of the intervals.
        seed: Of the replicates. The state-space estimates and intervals do not depend on it.
        workers: How many processes share the paper's replicates.
        scheduler: A Dask client or address to run them on.

    Returns:
        A `DispersalFit`.

    Example:
        >>> ring = fd.census.Connectivity.ring(8)
        >>> counts = fd.census.simulate_dispersal(ring, a=0.7, m=0.2, censuses=300, counting_error=4, seed=1)
        >>> found = fd.census.fit_dispersal(counts, ring)
        >>> found.m_lower < 0.2 < found.m_upper
        True
    """
    method, intervals = _method(method, intervals, continuous)
    level = between("level", level, 0, 1)
    running = BatchOptions(workers=workers, scheduler=scheduler)
    settings = {
        "method": method,
        "continuous": bool(continuous),
        "intervals": intervals,
        "level": level,
        "replicates": check_count(replicates, FEWEST_REPLICATES),
        "seed": whole("seed", seed, 0),
        "centre": centre,
        "discard": discard,
    }
    layout: dict[str, Any] = {"sizes": sizes, "scale": scale, "kernel": kernel, "options": options}
    layout |= {"centre": centre, "discard": discard}
    read = read_counts(counts, signed=True)
    if method == YULE_WALKER:
        result = fit_regression(prepare([read], connectivity, **layout), settings, running)
    else:
        with one_blas_thread():
            result = as_result(fit_model(read, connectivity, continuous=continuous, level=level, **layout), settings)
    warn(result.warnings)
    return result


def _method(method: str | None, intervals: str | None, continuous: bool) -> tuple[str, str]:
    """The method and its intervals, of which either implies the other."""
    if intervals is not None:
        choice("intervals", intervals, ("profile", *METHODS))
    implied = YULE_WALKER if intervals in METHODS else STATE_SPACE
    method = implied if method is None else choice("method", method, (STATE_SPACE, YULE_WALKER))
    if intervals is not None and method != implied:
        raise InputError(f"{intervals} intervals belong to the method '{implied}'. Leave out one of the two options.")
    if continuous and method == YULE_WALKER:
        raise InputError("The paper's estimator is for separate generations. Leave out `method` and `intervals`.")
    return method, intervals or ("profile" if method == STATE_SPACE else METHODS[0])
