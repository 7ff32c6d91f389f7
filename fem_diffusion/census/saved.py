"""Opening a saved census result."""

import os
from typing import Any

from fem_diffusion.census import storage
from fem_diffusion.census.counts import Counts
from fem_diffusion.census.dispersal.comparison import ConnectivityComparison
from fem_diffusion.census.dispersal.connectivity import Connectivity
from fem_diffusion.census.dispersal.power import DispersalPower
from fem_diffusion.census.dispersal.result import DispersalFit
from fem_diffusion.census.dispersal.structured import StructuredDispersalFit
from fem_diffusion.census.link import Link
from fem_diffusion.census.ricker.outcomes import Bifurcation, RickerRun
from fem_diffusion.census.synchrony.result import SynchronyFit

_CLASSES = (
    Bifurcation,
    Connectivity,
    ConnectivityComparison,
    Counts,
    DispersalFit,
    DispersalPower,
    Link,
    RickerRun,
    StructuredDispersalFit,
    SynchronyFit,
)


def load_result(path: str | os.PathLike[str]) -> Any:
    """Open a census result that `save` or `--out` wrote, in this release or an earlier one.

    Args:
        path: The HDF5 file.

    Returns:
        The result, of the class that it was saved from.

    Example:
        >>> fd.census.RickerModel(rule="DI1", r=2.2).simulate().save("run.h5")
        >>> fd.census.load_result("run.h5").period
        2
    """
    with storage.opened(path) as saved:
        return storage.read(saved, _CLASSES)
