"""The arrays that a sweep between the sites takes. `kernels.between` gives the method and its symbols."""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel
from fem_diffusion.kernels.vectors import at

RELEASE = 0
STRETCH = 1
SEARCH = 2
PHASES = 3
BLOCK = 16
"""Columns that share one pass over W. More would push their fields out of the cache."""
LISTS = 6
"""Lists of offsets that a step needs at once."""


class Steps(NamedTuple):
    """What all the groups share."""

    first: np.ndarray
    """Step s acts on `modes[first[s]:first[s + 1]]`: those that are searched, or have an open trap."""
    modes: np.ndarray
    tape_start: np.ndarray
    """The doubles that a column would have taped before each step, had it begun at the first."""
    poles: np.ndarray
    """Three complex numbers: c_r, 1 / ζ_r and c_r / ζ_r."""


class Coefficients(NamedTuple):
    """The numbers of a sweep's groups. With traps or homing there is one group, and its stretches of one *kind* have
    the same u and κ. Otherwise each stretch of each group is a kind."""

    strength: np.ndarray
    """For each group and each of `Steps.modes`: p k in a search, and κ in a trap."""
    homing: np.ndarray
    """By stretch."""
    kind: np.ndarray
    """By group and stretch."""
    decay: np.ndarray
    """(kinds, nodes): exp(-u_i)."""
    resolvent: np.ndarray
    """(kinds, nodes, COMPLEX): 1 / (ζ_r + u_i)."""
    residues: np.ndarray
    """(kinds, COMPLEX, nodes): the conjugate of c_r / (ζ_r + u_i), so that a real product gives the real part."""
    factor_start: np.ndarray
    factors: np.ndarray


class Columns(NamedTuple):
    group: np.ndarray
    """Among those of the `Coefficients`."""
    first: np.ndarray
    """Each one's earliest step."""
    last: np.ndarray
    last_but_one: np.ndarray
    """The search after which only the few modes matter on which the column is caught last; or -1."""
    home: np.ndarray
    row: np.ndarray
    """Plus a step, it is the index into `Taps.first`."""
    tape: np.ndarray
    """Plus `Steps.tape_start`, it is the offset in the tape."""


class Taps(NamedTuple):
    """Where sources go in, or readings come out. They are sorted by column and step."""

    first: np.ndarray
    slot: np.ndarray
    """In a release, the mode. In the other steps, the index among the step's modes."""
    value: np.ndarray


class Sweep(NamedTuple):
    direction: int
    """1 is forwards in time, and -1 backwards."""
    adjoint: bool
    until: np.ndarray
    """The last step at which each column's fields are read."""
    tape: np.ndarray
    """Empty if no gradient is wanted."""


class Work(NamedTuple):
    fields: np.ndarray
    amounts: np.ndarray
    """Only the adjoint sweep keeps them."""
    sources: np.ndarray
    """All the columns' s, or a block's σ."""
    added: np.ndarray
    """What a stretch adds to a block's amounts."""
    outer: np.ndarray
    """A stretch's gradient in H."""
    alive: np.ndarray
    lists: np.ndarray
    """(LISTS, room)"""


class Sums(NamedTuple):
    """What an adjoint sweep adds to. `likelihood.sites.coefficients` turns them into the gradient."""

    response: np.ndarray
    """The gradient in W; empty if that is not wanted."""
    strength: np.ndarray
    """The products of the two sweeps' sources, for each group and each of `Steps.modes`."""
    homing: np.ndarray
    """Likewise of their flows home, by stretch."""
    decay: np.ndarray
    """(groups × stretches, nodes): the gradient in exp(-u_i)."""
    resolvent: np.ndarray
    """(stretches, COMPLEX, nodes): the gradient in 1 / (ζ_r + u_i), over c_r."""


@inner_kernel
def start_of(columns: Columns, sweep: Sweep, column: int) -> int:
    """The step at which a column joins a sweep. Until then its state is 0."""
    return int(at(columns.first, column) if sweep.direction > 0 else at(columns.last, column))
