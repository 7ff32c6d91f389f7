"""The independent parts of a likelihood, which carry its weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Units:
    """Distinct segments; or distinct histories, where an unseen class ties an animal's segments together.

    With random effects they are independent only given the groups' effects, so resampling them is no bootstrap.
    """

    count: np.ndarray
    """The number of animals with each."""
    animals: sparse.csr_array
    """(units, individuals): 1 where the animal has the unit. `animals @ resample` weighs a replicate."""
