"""One chain of the No-U-Turn Sampler, by nutpie."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np

from fem_diffusion.errors import require
from fem_diffusion.inference.posterior_density import Density
from fem_diffusion.inference.results.chains import STATS
from fem_diffusion.progress import stage

_MAX_DEPTH = 7


def optional(module: str) -> ModuleType:
    """A library of the extra `posterior`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next release on import
        return require(module, "posterior")


def run_chain(density: Density, title: str, draws: int, tune: int, rng: np.random.Generator) -> dict[str, Any]:
    """The draws of `theta`, and the sampler's statistics under ArviZ's names."""
    size = density.size
    trouble: list[Exception] = []

    def logp(z: np.ndarray) -> tuple[float, np.ndarray]:
        try:  # nutpie would turn an exception into a panic
            if not trouble:
                point = density(z)
                return point.loglik, point.gradient
        except Exception as error:
            trouble.append(error)
        return -np.inf, np.zeros(size)

    with stage(title, tune + draws) as step:

        def expand(z: np.ndarray) -> dict[str, np.ndarray]:
            step()
            return {"theta": density.theta(z)}

        model = optional("nutpie.compiled_pyfunc").from_pyfunc(
            size,
            lambda: logp,
            lambda *seeds: expand,
            [np.dtype(float)],
            [(size,)],
            ["theta"],
            make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
        )
        settings = {"draws": draws, "tune": tune, "maxdepth": _MAX_DEPTH, "seed": int(rng.integers(2**63))}
        sampler = optional("nutpie").sample(model, chains=1, cores=1, progress_bar=False, blocking=False, **settings)
        try:
            trace = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        finally:
            if trouble:
                raise trouble[0]
    stats = {name: trace["sample_stats"][theirs].to_numpy()[0] for name, theirs in STATS.items()}
    return {"theta": trace["posterior"]["theta"].to_numpy()[0], **stats}
