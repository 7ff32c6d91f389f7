"""A step with homing for the one-animal reference, by a general sparse solver and none of the kernels.

The number of animals that take off is one more unknown, n = m·w, and they land at home as the source e n.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import PRECISE


class BorderedStep:
    """As `fem.stepper.Step`, for one animal whose release at `home` has these moments."""

    def __init__(self, space: Space, weights: np.ndarray, home: np.ndarray) -> None:
        k, leaving, spreading, east, north, homing = weights.T
        mass = space.matrix(k)
        loss = space.matrix(leaving, spreading)
        if east.any() or north.any():
            loss += space.drift_matrix(east, north)
        landing = sparse.csr_array(-home[:, None])
        taking_off = sparse.csr_array(-(homing @ space.loads)[None])
        self._shifts, self._residues = exponential(PRECISE)
        self._factors = []
        for shift in self._shifts:
            matrix = sparse.bmat([[shift * mass + loss, landing], [taking_off, sparse.eye_array(1)]], format="csc")
            # The unknowns are in their order of elimination. Pivoting would spread the dense last row.
            self._factors.append(splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0))

    def __call__(self, f: np.ndarray, *, mean: bool = False) -> np.ndarray:
        """w at the end of the step, or its mean over the step."""
        solutions = np.array([factors.solve(np.append(f, 0j))[:-1] for factors in self._factors])
        residues = self._residues / self._shifts if mean else self._residues
        return np.asarray((residues @ solutions).real)
