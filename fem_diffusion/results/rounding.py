"""Whether two packed values are the same but for rounding.

Processors and libraries differ in the last digit of a logarithm or a projection. So the digests of one job's inputs
can differ between two machines, and then the inputs themselves are compared.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from fem_diffusion.results.packing import is_array, likelihood_inputs, unpack
from fem_diffusion.study.data import Model, Numerics, StudyData

_RELATIVE = 1e-10
"""Above the rounding of an area that is computed from UTM coordinates, and below any digit that a user would change."""
_METRES = 1e-6
"""The like for a vertex. Coordinates of 10,000 km are rounded to 2e-9 m."""


def same_within_rounding(first: Any, second: Any) -> bool:
    """Compare two values as `packing.pack` gives them, or as JSON gives those back."""
    if first == second:  # the usual case, and far quicker than a walk through every cell
        return True
    if is_array(first) and is_array(second):
        return _same_arrays(unpack(first), unpack(second))
    if isinstance(first, dict) and isinstance(second, dict):
        return list(first) == list(second) and all(same_within_rounding(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_within_rounding, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_RELATIVE) or (math.isnan(first) and math.isnan(second))
    if isinstance(first, str) and isinstance(second, str):
        return _same_shapes(first, second)
    return False


def same_likelihood(first: tuple[StudyData, Model], second: tuple[StudyData, Model]) -> bool:
    """Whether two pairs have the same map, records and model, whatever their meshes."""
    packed = (likelihood_inputs(replace(data, numerics=Numerics()), model) for data, model in (first, second))
    return same_within_rounding(*packed)


def _same_arrays(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    # An entry near zero may be a difference of larger ones, and then has their rounding.
    largest = np.abs(first[np.isfinite(first)].astype(float)).max(initial=0)
    return bool(np.allclose(first, second, rtol=_RELATIVE, atol=1e-14 * largest, equal_nan=True))


def _same_shapes(first: str, second: str) -> bool:
    """A geometry is packed as hexadecimal text. Any other text is no shape, and equals none."""
    shapes = shapely.from_wkb([first, second], on_invalid="ignore")
    return bool(shapely.equals_exact(*shapes, tolerance=_METRES))
