"""The replicates of every census bootstrap and simulation, made in chunks, and their intervals."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fem_diffusion import limits
from fem_diffusion.batch import Batch, whole
from fem_diffusion.errors import Caution, InputError

_IN_EACH_TAIL = 5
"""With fewer replicates beyond it, a limit depends much on the seed."""
Draws = dict[str, np.ndarray]
"""Estimates by name, with the replicates along the first axis."""
Draw = Callable[[int, np.random.Generator], Draws]
"""Makes at least so many replicates."""


def check_count(count: int, least: int) -> int:
    """The number of replicates, if it is in range."""
    if whole("replicates", count, least) > limits.CENSUS_REPLICATES:
        raise InputError(f"replicates is {count:,}. Give at most {limits.CENSUS_REPLICATES:,}.")
    return int(count)


def replicate(draw: Draw, count: int, *, chunk: int, batch: Batch) -> Draws:
    """The first `count` replicates, or those of them that fall to a shard. The workers do not change them."""
    outcomes = batch.run(partial(_chunk, draw, chunk, count), -(-count // chunk))
    if outcomes.failures:
        raise InputError(*(f"A replicate failed: {reason}" for reason in dict.fromkeys(outcomes.failures.values())))
    chunks = outcomes.values
    return {
        name: np.concatenate([part[name][: count - index * chunk] for index, part in chunks.items()])
        for name in next(iter(chunks.values()), ())
    }


def _chunk(draw: Draw, chunk: int, count: int, index: int, rng: np.random.Generator) -> Draws:
    with np.errstate(all="ignore"):
        return draw(min(chunk, count - index * chunk), rng)


def interval(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper percentiles."""
    return np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def too_few(count: int, level: float) -> Iterator[Caution]:
    """A warning if so many replicates leave the limits of an interval to chance."""
    needed = round(2 * _IN_EACH_TAIL / (1 - level))
    if count < needed:
        yield Caution(
            "few_draws",
            f"{count} replicates are few for {100 * level:g}% intervals. Use {needed:,} or more, and "
            f"{5 * needed:,} to publish.",
        )
