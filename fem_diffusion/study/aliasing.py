"""Terms of a formula that the study cannot tell from the others, and that are therefore left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np

from fem_diffusion.errors import Caution, listing
from fem_diffusion.study.model_matrix import Column, ModelMatrix

_INVOLVED = 1e-7
"""A weight among standardised columns that is more than rounding."""


@dataclass(frozen=True)
class Aliased:
    """A term that has lost some or all of its coefficients."""

    term: str
    kept: int
    """How many it has left."""
    confounded_with: tuple[str, ...]
    """The other terms that hold its effect. With none, its covariates do not vary enough."""

    def warning(self, parameter: str) -> Caution:
        """In words."""
        left_out = f"only {self.kept} of its coefficients can be estimated" if self.kept else "it is left out"
        if self.confounded_with:
            others = listing(self.confounded_with)
            cause = f"cannot be told apart from {others} in this study, so {left_out}. Its effect is within theirs"
        elif ":" in self.term:
            cause = f"lacks some combinations of its covariates in this study, so {left_out}"
        else:
            cause = f"does not vary{' enough' * bool(self.kept)} in this study, so {left_out}"
        return Caution("not_determined", f"In the formula for {parameter}, the term {self.term} {cause}.")


def independent(matrix: np.ndarray, tolerance: float = 1e-10, floor: float = 0.0) -> tuple[list[int], np.ndarray]:
    """The columns that are no combination of earlier ones, and an orthonormal basis for them.

    What a column adds must be above `tolerance` times its length, which counts as at least `floor`.
    """
    kept: list[int] = []
    basis = np.empty((len(matrix), 0))
    for i, column in enumerate(matrix.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # twice is enough to keep the basis orthogonal
        if np.linalg.norm(rest) > tolerance * max(float(np.linalg.norm(column)), floor):
            kept.append(i)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept, basis


def _complete_sizes(model: ModelMatrix) -> dict[tuple[str, ...], int]:
    """How many coefficients each term would add if all combinations of the covariates occurred.

    A term spans the contrasts of each subset of its factors, times its numbers. It adds those that are new.
    """
    seen: set[frozenset[str]] = set()
    sizes = dict.fromkeys(model.formula.terms, 0)
    for term in sizes:
        factors = [name for name in term if name in model.factors]
        numbers = frozenset(term) - model.factors
        varying = [name for name in factors if len(model.levels[name]) > 1]
        for subset in (one for count in range(len(varying) + 1) for one in combinations(varying, count)):
            variables = numbers.union(subset)
            if variables not in seen and not model.vanishes(variables, term):
                seen.add(variables)
                sizes[term] += prod(len(model.levels[name]) - (name in subset) for name in variables)
    return sizes


def aliased_terms(
    model: ModelMatrix, kept: Sequence[Column], dropped: Sequence[Column], weights: np.ndarray
) -> tuple[Aliased, ...]:
    """From the (kept, dropped) `weights` that make each dropped column from the kept ones."""
    kept_terms = [tuple(name for name, _ in column) for column in kept]
    dropped_terms = [tuple(name for name, _ in column) for column in dropped]
    found = []
    for term, size in _complete_sizes(model).items():
        count = kept_terms.count(term)
        # `k = "~ habitat"` is the default on any map, so a map of one habitat is no fault of the formula.
        one_level = [name for name in term if name in model.factors and len(model.levels[name]) == 1]
        if count < size or (not count and set(one_level) - {"habitat"}):
            own = [one == term for one in dropped_terms]
            involved = np.abs(weights[:, own]).max(axis=1, initial=0) > _INVOLVED
            others = [one for one, used in zip(kept_terms, involved, strict=True) if used and not set(one) <= set(term)]
            found.append(Aliased(":".join(term), count, tuple(dict.fromkeys(map(":".join, others)))))
    return tuple(found)
