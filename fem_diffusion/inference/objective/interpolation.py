"""Continuous covariates of the animal: each segment's log is interpolated between a few made-up animals.

Those *nodes* have the covariate at Chebyshev's points of its range, and are the only groups that the solver sees.
"""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from fem_diffusion.inference.objective.interface import Point, Units, Wrapper
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.design import Design

COUNTS = (3, 4, 5, 6, 8, 11, 16, 24)
"""The numbers of nodes that are tried in turn, for each covariate."""
_FEW = 8
"""So many groups are solved as they are, since the nodes and their check would cost as much."""
_NEAREST = 6
"""An animal draws on so many nodes at most. Its moves may be too improbable to resolve at those far from it."""


def _lagrange(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes for some values of one covariate, and the (values, nodes) weights of the polynomial through them."""
    if len(distinct := np.unique(values)) <= count:
        return distinct, (values[:, None] == distinct).astype(float)
    nodes = (distinct[0] + distinct[-1] - np.ptp(distinct) * np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2
    width = min(count, _NEAREST)
    weights = np.zeros((len(values), count))
    near = np.clip(np.searchsorted(nodes, values) - width // 2, 0, count - width)[:, None] + np.arange(width)
    for i in range(width):
        own = nodes[near[:, i : i + 1]]
        others = nodes[np.delete(near, i, axis=1)]
        weights[np.arange(len(values)), near[:, i]] = np.prod((values[:, None] - others) / (own - others), axis=1)
    return nodes, weights


def _among(groups: pd.DataFrame, numeric: list[str], count: int) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Nodes for groups that differ only in numeric covariates, and the (groups, nodes) weights."""
    axes = [_lagrange(groups[name].to_numpy(), count) for name in numeric]
    if len(groups) <= max(_FEW if count > 1 else 1, math.prod(len(nodes) for nodes, _ in axes)):
        return groups, sparse.eye_array(len(groups), format="csr")
    weights = np.ones((len(groups), 1))
    for _, own in axes:
        weights = (weights[:, :, None] * own[:, None]).reshape(len(groups), -1)
    table = groups.iloc[np.zeros(weights.shape[1], int)].reset_index(drop=True)
    table[numeric] = np.array(list(product(*(nodes for nodes, _ in axes))))
    return table, sparse.csr_array(weights)


@dataclass(frozen=True, eq=False)
class Nodes:
    """What the solver is given in place of a design and its plan."""

    design: Design
    plan: Plan
    weights: sparse.csr_array | None = None
    """(the study's segments, the nodes'). None if nothing is interpolated."""

    @classmethod
    def cached(cls, plan: Plan, design: Design, count: int | None) -> "Nodes":
        """As `of`, worked out once. With None, nothing is interpolated."""
        return cls(design, plan) if count is None else plan.prepared(cls.of, design, count)

    @classmethod
    def of(cls, plan: Plan, design: Design, count: int) -> "Nodes":
        """With `count` nodes for each covariate."""
        groups = design.groups
        factors = set(design.groupings).union(*(p.factors for p in design.predictors.values()))
        numeric = [name for name in groups if groups[name].dtype.kind == "f" and name not in factors]
        if not numeric:
            return cls(design, plan)
        others = [name for name in groups if name not in numeric]
        kinds = list(groups.groupby(others).indices.values()) if others else [np.arange(len(groups))]
        tables, weights = zip(*(_among(groups.iloc[rows], numeric, count) for rows in kinds), strict=True)
        if sum(map(len, tables)) == len(groups):
            return cls(design, plan)
        by_group = sparse.csr_array(sparse.block_diag(weights))[np.argsort(np.concatenate(kinds))]
        return cls._between(plan, design.for_groups(pd.concat(tables, ignore_index=True)), by_group)

    @classmethod
    def _between(cls, plan: Plan, design: Design, by_group: sparse.csr_array) -> "Nodes":
        own = plan.segments
        used = by_group[own.group].tocoo()
        ends = (values[used.row] for values in (own.release_instant, own.release_place, own.instant, own.place))
        _, first, column = np.unique(np.column_stack([used.col, *ends]), axis=0, return_index=True, return_inverse=True)
        weights = sparse.csr_array((used.data, (used.row, column.ravel())), shape=(len(own), len(first)))
        segments = replace(
            own.chosen(used.row[first], used.col[first].astype(int)),
            animals=sparse.csr_array((weights != 0).T @ own.animals),
            count=own.count @ _positive(weights),
        )
        return cls(design, Plan(segments, design.layout), weights)

    def interpolated(self, logs: np.ndarray) -> np.ndarray:
        """For the study's segments, from the nodes'."""
        return logs if self.weights is None else np.asarray(self.weights @ logs)

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `interpolated`."""
        return weights if self.weights is None else np.asarray(weights @ self.weights)

    def shared_out(self, count: np.ndarray) -> np.ndarray:
        """Numbers of animals as `transposed` gives them, but none below 0."""
        return count if self.weights is None else np.asarray(count @ _positive(self.weights))


def _positive(weights: sparse.csr_array) -> sparse.csr_array:
    kept = weights.maximum(0)
    return sparse.csr_array(kept.multiply(1 / kept.sum(axis=1)[:, None]))


@dataclass(frozen=True, eq=False)
class Interpolated(Wrapper):
    """Its units are the segments of `plan`, and those of `inner` are the nodes'."""

    plan: Plan
    nodes: Nodes

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        at_nodes = self.inner(theta, self.nodes.transposed(weights), gradient=gradient)
        return at_nodes._replace(logs=self.nodes.interpolated(at_nodes.logs))

    @property
    def units(self) -> Units:
        return Units(self.plan.segments.count, self.plan.segments.animals)
