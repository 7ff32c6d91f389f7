"""Movement parameters from mark-recapture data, by the diffusion model of Ovaskainen (2004).

The names below are the public interface; see `docs/python.md`. Each is imported on first use, so that the command's
`--help` answers at once.
"""

import importlib
from typing import TYPE_CHECKING

from fem_diffusion._version import __version__
from fem_diffusion.errors import InputError, ResultWarning
from fem_diffusion.threads import set_threads

if TYPE_CHECKING:
    from fem_diffusion import census
    from fem_diffusion.api.batches import fit_many, load_results, merge
    from fem_diffusion.api.fit import Fit
    from fem_diffusion.api.interview import init
    from fem_diffusion.api.study import Study
    from fem_diffusion.predict import closed_forms
    from fem_diffusion.report import plots

__all__ = [
    "Fit",
    "InputError",
    "ResultWarning",
    "Study",
    "__version__",
    "census",
    "closed_forms",
    "fit_many",
    "init",
    "load_results",
    "merge",
    "plots",
    "set_threads",
]

_NAMES = {"Fit": "api.fit", "Study": "api.study", "init": "api.interview"} | dict.fromkeys(
    ["fit_many", "load_results", "merge"], "api.batches"
)
_MODULES = {"census": "census", "closed_forms": "predict.closed_forms", "plots": "report.plots"}


def __getattr__(name: str) -> object:
    if name in _NAMES:
        return getattr(importlib.import_module(f"{__name__}.{_NAMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{_MODULES[name]}")
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
