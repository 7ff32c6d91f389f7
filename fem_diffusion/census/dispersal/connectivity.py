"""The connectivity matrix C of Schneeberger & Jansen (2006), section 2.3: its builders and its conditions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_diffusion import limits
from fem_diffusion.batch import whole
from fem_diffusion.census.options import between, choice, numbers
from fem_diffusion.errors import InputError, listing, suggest

KERNELS = ("exponential", "gaussian", "neighbours")
_ROUNDING = 5e-3
"""Sums may miss zero by this share of their terms, as those of 0.333 and 0.167 do."""


@dataclass(frozen=True, eq=False)
class Connectivity:
    """Where dispersers go. Build one with the class methods, which check the paper's conditions.

    Densities x (a row) change by m x C in one round of dispersal. Off the diagonal C is at least 0. Its columns sum to
    zero, so equal densities stay equal, and `matrix @ sizes` is zero, so no animal is lost. With unequal `sizes`, a
    link carries the same number of animals for a given density, whatever the size of the patch at either end.

    Attributes:
        matrix: C. Its rows are origins.
        sites: Their names, or None if the patches are known only by their order.
        sizes: Relative to their mean, or None. Counts are divided by them to give densities.
        name: How messages refer to it.
        notes: Every assumption made in building it.

    Example:
        >>> fd.census.Connectivity.chain(2).matrix.tolist()
        [[-0.5, 0.5], [0.5, -0.5]]
    """

    matrix: np.ndarray
    sites: tuple[str, ...] | None = None
    sizes: np.ndarray | None = None
    name: str = "the connectivity"
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def eigenvalues(self) -> np.ndarray:
        """In falling order of their real part, which is at most 0."""
        return np.real_if_close(np.sort_complex(np.linalg.eigvals(self.matrix))[::-1], tol=1e6)

    @property
    def eigenvalue_variance(self) -> float:
        """The larger it is, the more precise the estimate of m (the paper's Table 1)."""
        return float(np.var(self.eigenvalues))

    @property
    def largest_m(self) -> float:
        """The m at which some patch sends out all its animals: 1 + m c_ii = 0."""
        return float(-1 / self.matrix.diagonal().min())

    @property
    def leaving(self) -> float:
        """The share of all dispersers that end in another patch. The rest are reflected back to their own."""
        return float(-np.average(self.matrix.diagonal(), weights=self.sizes))

    @classmethod
    def ring(cls, patches: int, *, sizes: ArrayLike | None = None) -> Self:
        """Half of the dispersers go to each neighbour (Fig. 1B).

        Args:
            patches: How many.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.ring(4).matrix[0].tolist()
            [-1.0, 0.5, 0.0, 0.5]
        """
        return cls.from_matrix(_line(patches, closed=True) / 2, sizes=sizes, name="ring")

    @classmethod
    def chain(cls, patches: int, *, sizes: ArrayLike | None = None) -> Self:
        """As a ring, but those who step off an end stay at home (Fig. 1A).

        Args:
            patches: How many.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.chain(4).matrix[0].tolist()
            [-0.5, 0.5, 0.0, 0.0]
        """
        return cls.from_matrix(_line(patches, closed=False) / 2, sizes=sizes, name="chain")

    @classmethod
    def lattice(cls, rows: int, columns: int, *, torus: bool = False, sizes: ArrayLike | None = None) -> Self:
        """A quarter of the dispersers go each way. Patches are numbered row by row.

        Args:
            rows: How many rows of patches.
            columns: How many columns.
            torus: Whether the edges wrap round. Otherwise they reflect.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.lattice(2, 2).matrix[0].tolist()
            [-0.5, 0.25, 0.25, 0.0]
        """
        _count(whole("rows", rows, 1) * whole("columns", columns, 1))
        down, across = (_line(length, closed=torus) if length > 1 else np.zeros((1, 1)) for length in (rows, columns))
        links = np.kron(down, np.eye(columns)) + np.kron(np.eye(rows), across)
        return cls.from_matrix(links / 4, sizes=sizes, name=f"{'torus' if torus else 'lattice'}:{rows}x{columns}")

    @classmethod
    def island(cls, patches: int, *, sizes: ArrayLike | None = None) -> Self:
        """Dispersers form a pool that is shared equally among all patches, their own included.

        Args:
            patches: How many.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.island(4).leaving
            0.75
        """
        return cls.from_matrix((1 - np.eye(_count(patches))) / patches, sizes=sizes, name="island")

    @classmethod
    def from_graph(
        cls,
        links: Iterable[Sequence[Any]],
        *,
        sites: Sequence[Any] | None = None,
        directed: bool = False,
        sizes: ArrayLike | None = None,
    ) -> Self:
        """From a list of links.

        Args:
            links: Each is (site, site) or (site, site, weight). Weights are scaled as in `from_matrix`.
            sites: Their order. It may add patches that have no link.
            directed: Whether each link runs only from its first site to its second.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.from_graph([("A", "B"), ("B", "C")]).sites
            ('A', 'B', 'C')
        """
        matrix, names = link_matrix(links, sites, directed, "the graph")
        return cls.from_matrix(matrix, sites=names, sizes=sizes, name="the graph")

    @classmethod
    def from_distances(
        cls,
        distances: ArrayLike,
        *,
        scale: float,
        kernel: str = "exponential",
        sites: Sequence[Any] | None = None,
        sizes: ArrayLike | None = None,
    ) -> Self:
        """From distances d, by a kernel. All dispersers leave the best-connected patch.

        Args:
            distances: A square matrix, in metres or any other unit.
            scale: Of dispersal, in the same unit.
            kernel: A link's weight: "exponential" is exp(-d / scale), "gaussian" is exp(-d² / 2 scale²), and
                "neighbours" is 1 within the scale.
            sites: The patches' names, in the matrix's order.
            sizes: The patches' sizes, in any one unit; by default equal.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.from_distances([[0, 800], [800, 0]], scale=500).largest_m
            1.0
        """
        weights = distance_weights(distances, scale, kernel, "the distances")
        return cls.from_matrix(weights, sites=sites, sizes=sizes, name=f"{kernel} kernel, scale {scale:g}")

    @classmethod
    def from_matrix(
        cls,
        matrix: ArrayLike,
        *,
        sites: Sequence[Any] | None = None,
        sizes: ArrayLike | None = None,
        name: str = "the matrix",
    ) -> Self:
        """From a square matrix whose rows are origins and whose columns are destinations.

        Args:
            matrix: With a negative diagonal it is C itself. Otherwise it holds the shares of each patch's dispersers
                that go to each other patch, and the rest stay. If a row sums to more than 1 they are weights, and all
                are divided by the largest row sum.
            sites: The patches' names, in the matrix's order.
            sizes: The patches' sizes, in any one unit; by default equal.
            name: How messages refer to it.

        Returns:
            The `Connectivity`.

        Example:
            >>> fd.census.Connectivity.from_matrix([[0, 0.5], [0.5, 0]]).leaving
            0.5
        """
        given = _square(matrix, name)
        names = None if sites is None else tuple(map(str, sites))
        if names is not None and not len(given) == len(set(names)) == len(names):
            raise InputError(f"{name}: has {len(given)} patches, so it needs as many different names of sites.")
        labels = np.array(names or range(1, len(given) + 1))
        notes = list[str]()
        generator = _with_diagonal(given, labels, name, notes)
        relative = None if sizes is None else _relative(sizes, len(given), name)
        return cls(_balanced(generator, relative, labels, name, notes), names, relative, name, tuple(notes))

    def _ordered(self, order: np.ndarray, sites: tuple[str, ...]) -> Self:
        sizes = None if self.sizes is None else self.sizes[order]
        return replace(self, matrix=self.matrix[np.ix_(order, order)], sites=sites, sizes=sizes)


def link_matrix(
    links: Iterable[Sequence[Any]], sites: Sequence[Any] | None, directed: bool, name: str
) -> tuple[np.ndarray, list[str]]:
    """The weights of a list of links, and the sites in their order."""
    rows = [tuple(link) if isinstance(link, Iterable) else () for link in links]
    if not rows or any(len(row) not in (2, 3) for row in rows):
        raise InputError(f"{name}: give each link as (site, site) or (site, site, weight).")
    ends = [(str(row[0]), str(row[1])) for row in rows]
    names = list(dict.fromkeys(end for pair in ends for end in pair) if sites is None else map(str, sites))
    place = {site: i for i, site in enumerate(names)}
    matrix = np.zeros((_count(len(names)),) * 2)
    for pair, row in zip(ends, rows, strict=True):
        for end in pair:
            if end not in place:
                raise InputError(f"{name}: a link names the unknown site '{end}'. {suggest(end, names)}")
        i = place[pair[0]]
        j = place[pair[1]]
        weight = float(numbers("A link's weight", row[2] if row[2:] else 1))
        if matrix[i, j] not in (0, weight):
            raise InputError(f"{name}: the link from '{pair[0]}' to '{pair[1]}' has two weights. Keep one.")
        matrix[i, j] = weight
        if not directed:
            matrix[j, i] = weight
    return matrix, names


def distance_weights(distances: ArrayLike, scale: float, kernel: str, name: str) -> np.ndarray:
    """The weight of each link, with a largest row sum of 1."""
    apart = _square(distances, name) / between("scale", scale, 0)
    if (apart < 0).any() or apart.diagonal().any() or not np.allclose(apart, apart.T, rtol=_ROUNDING):
        raise InputError(f"{name}: distances must be at least 0, the same both ways, and 0 on the diagonal.")
    apart = (apart + apart.T) / 2 + np.diag(np.full(len(apart), np.inf))
    if choice("kernel", kernel, KERNELS) == "neighbours":
        weights = (apart <= 1 + 1e-9).astype(float)
    else:
        power = apart if kernel == "exponential" else apart**2 / 2
        weights = np.exp(power.min() - power)
    return weights / (weights.sum(axis=1).max() or 1)


def _count(patches: int) -> int:
    if whole("The number of patches", patches, 2) > limits.CENSUS_SITES:
        raise InputError(
            f"There are {patches:,} patches, and the limit is {limits.CENSUS_SITES:,}. Join neighbouring ones."
        )
    return patches


def _line(patches: int, *, closed: bool) -> np.ndarray:
    forward = np.roll(np.eye(_count(patches)), 1, axis=1) if closed else np.eye(_count(patches), k=1)
    return forward + forward.T


def _square(matrix: ArrayLike, name: str) -> np.ndarray:
    array = numbers(name, matrix)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise InputError(f"{name}: has the shape {array.shape}. Give one row and one column for each patch.")
    _count(len(array))
    return array


def _relative(sizes: ArrayLike, patches: int, name: str) -> np.ndarray:
    array = numbers("sizes", sizes)
    if array.shape != (patches,) or (array <= 0).any():
        raise InputError(f"{name}: give a size above 0 for each of the {patches} patches, not {str(sizes)[:60]}.")
    return array / array.mean()


def _with_diagonal(given: np.ndarray, labels: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """The matrix with its losses on the diagonal."""
    diagonal = given.diagonal()
    links = given - np.diag(diagonal)
    if (links < 0).any():
        i, j = np.argwhere(links < 0)[0]
        raise InputError(
            f"{name}: the entry from {labels[i]} to {labels[j]} is {links[i, j]:g}. Off the diagonal, give 0 or more."
        )
    if not links.any():
        raise InputError(f"{name}: links no two patches, so there is no dispersal to estimate. Add links.")
    if len(alone := labels[(links + links.T).sum(axis=0) == 0]):
        notes.append(f"{name}: no link reaches {listing(alone)}.")
    if (diagonal < 0).any():
        if (diagonal > 0).any():
            raise InputError(
                f"{name}: the diagonal is negative in some rows but positive in {listing(labels[diagonal > 0])}. "
                "In C it is minus the share of dispersers that leave. Correct the signs."
            )
        return given
    if (most := given.sum(axis=1).max()) > 1 + _ROUNDING:
        most = links.sum(axis=1).max()
        notes.append(f"{name}: divided the weights by {most:g}, so that all dispersers leave the best-connected patch.")
        links = links / most
    return links - np.diag(links.sum(axis=1))


def _misses(matrix: np.ndarray, axis: int) -> np.ndarray:
    return np.abs(matrix.sum(axis=axis)) > _ROUNDING * np.abs(matrix).sum(axis=axis)


def _balanced(
    matrix: np.ndarray, sizes: np.ndarray | None, labels: np.ndarray, name: str, notes: list[str]
) -> np.ndarray:
    """C for densities, or an error that names the condition which fails."""
    conserving = not _misses(matrix, 1).any()
    if sizes is not None and conserving:
        even = not _misses(matrix, 0).any()
        matrix = matrix / sizes if even else matrix * sizes[:, None] / sizes
    if (wrong := _misses(matrix, 0)).any():
        raise InputError(
            f"{name}: the columns of {listing(labels[wrong])} do not sum to zero, so dispersal would make equal "
            "densities unequal, which the method does not allow. Each patch must receive as many as it sends: give "
            "every link the same weight both ways, or give patch sizes under which the flows balance."
        )
    if sizes is not None and (wrong := _misses(matrix * sizes, 1)).any():
        raise InputError(
            f"{name}: with these sizes, dispersal from {listing(labels[wrong])} does not conserve numbers. Each row, "
            "weighted by the sizes, must sum to zero. Correct the sizes or the matrix."
        )
    if sizes is None and not conserving:
        notes.append(
            f"{name}: its rows do not sum to zero, so it describes patches of unequal size. Without their sizes, the "
            "counts are taken to be densities."
        )
    if np.abs(excess := matrix.sum(axis=0)).max() > 1e-9 * np.abs(matrix).max():
        notes.append(f"{name}: moved the diagonal by up to {np.abs(excess).max():.1g} to make up for rounding.")
    return matrix - np.diag(excess)
