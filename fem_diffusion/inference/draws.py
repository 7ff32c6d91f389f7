"""Draws of a fit's coefficients, from a bootstrap or a posterior, for intervals on what follows from them."""

import os

import numpy as np

from fem_diffusion import hdf5
from fem_diffusion.batch.store import read_batch
from fem_diffusion.errors import InputError
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.storage import read_fit


def load_draws(source: object) -> tuple[FitResult, np.ndarray] | None:
    """The fit and its (draws, coefficients) `theta`, from a bootstrap, a posterior or the file of either.

    Anything else, such as a plain fit or plain values, gives None.
    """
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "_thetas"):
            return None
        result, thetas = source._result, source._thetas  # type: ignore[attr-defined]
    elif not hdf5.is_hdf5(source):
        return None
    else:
        with hdf5.read(source, "fit") as file:
            if file.attrs["kind"] in ("bootstrap", "parametric bootstrap"):
                thetas = read_batch(file)[1].stack("theta")
            elif file.attrs["kind"] == "posterior":
                thetas = np.concatenate(file["posterior/theta"][()])
            else:
                return None
            result = read_fit(file)
    if not len(thetas):
        name = source if isinstance(source, str | os.PathLike) else "The bootstrap"
        raise InputError(f"{name}: holds no finished replicate. Run `bootstrap` again to finish it.")
    return result, thetas
