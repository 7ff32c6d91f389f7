"""Eq. 4–5 between the sites alone, once the landscape is eliminated.

A source s on the sites' modes gives, after the lag τ, the field y = G(τ) s with G(τ) = Σ_r c_r(τ) H_r. A search then
adds the source -thinning · y. A *column* follows one release through some instants, with one row of `sources` and of
`fields` for each. G is symmetric, so the same march backwards in time is the adjoint.

`response` is H as (chunks, terms, modes, LANES), with the modes of the field in chunks of `LANES`.
"""

import math
from typing import Any

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.vectors import LANES, at, lanes, like, number, scalar, store, total

BLOCK = 16
"""Columns that share one pass over H. More would push their products out of the cache."""
NODES = 96
"""Tabulated values of c(τ) in each doubling of τ. Between them it is a cubic, which errs by about 1e-11."""


@inner_kernel
def _respond(response: np.ndarray, sources: np.ndarray, block: Any, count: int, modes: Any, out: np.ndarray) -> None:
    """out[i] = sources[block[i]] @ H, using only some modes: `modes[0][modes[1]:modes[2]]`."""
    chosen, begin, end = modes
    size = response.shape[2]
    stride = response.shape[0] * response.shape[1] * LANES
    zero = like(lanes(out, 0), 0.0)
    for o in range(0, stride, LANES):
        i = 0
        while i + 4 <= count:
            r0 = at(block, i)
            r1 = at(block, i + 1)
            r2 = at(block, i + 2)
            r3 = at(block, i + 3)
            t0 = t1 = t2 = t3 = zero
            for e in range(begin, end):
                a = at(chosen, e)
                h = lanes(response, o * size + a * LANES)
                t0 = t0 + number(sources, r0 + a) * h
                t1 = t1 + number(sources, r1 + a) * h
                t2 = t2 + number(sources, r2 + a) * h
                t3 = t3 + number(sources, r3 + a) * h
            store(out, i * stride + o, t0)
            store(out, (i + 1) * stride + o, t1)
            store(out, (i + 2) * stride + o, t2)
            store(out, (i + 3) * stride + o, t3)
            i += 4
        while i < count:
            t0 = zero
            for e in range(begin, end):
                a = at(chosen, e)
                t0 = t0 + number(sources, at(block, i) + a) * lanes(response, o * size + a * LANES)
            store(out, i * stride + o, t0)
            i += 1


@inner_kernel
def _respond_slopes(out: np.ndarray, sources: np.ndarray, block: Any, count: int, modes: Any, seen: np.ndarray) -> None:
    """Add the slope of `_respond` in H to `out`, given its slopes `seen` in the result."""
    chosen, begin, end = modes
    size = out.shape[2]
    stride = out.shape[0] * out.shape[1] * LANES
    for o in range(0, stride, LANES):
        i = 0
        while i + 4 <= count:
            r0 = at(block, i)
            r1 = at(block, i + 1)
            r2 = at(block, i + 2)
            r3 = at(block, i + 3)
            q0 = lanes(seen, i * stride + o)
            q1 = lanes(seen, (i + 1) * stride + o)
            q2 = lanes(seen, (i + 2) * stride + o)
            q3 = lanes(seen, (i + 3) * stride + o)
            for e in range(begin, end):
                a = at(chosen, e)
                h = lanes(out, o * size + a * LANES) + number(sources, r0 + a) * q0 + number(sources, r1 + a) * q1
                store(out, o * size + a * LANES, h + number(sources, r2 + a) * q2 + number(sources, r3 + a) * q3)
            i += 4
        while i < count:
            q0 = lanes(seen, i * stride + o)
            for e in range(begin, end):
                target = o * size + at(chosen, e) * LANES
                store(out, target, lanes(out, target) + number(sources, at(block, i) + at(chosen, e)) * q0)
            i += 1


@inner_kernel
def _coefficients(table: np.ndarray, lag: float, survival: float, out: np.ndarray, o: int) -> None:
    """Write survival × c(lag) from `o`, and then its slope in the lag. `table` is (nodes, 2, terms, padded).

    The row after the last node's serves a lag of 0, when nothing has moved.
    """
    width = table.shape[2]
    position = math.log2(lag) * NODES if lag > 0 else 0.0
    node = min(max(int(position), 0), len(table) - 3) if lag > 0 else len(table) - 1
    u = position - node if lag > 0 else 0.0
    pace = NODES / (math.log(2) * lag) if lag > 0 else 0.0
    here = 2 * node * width
    there = 2 * min(node + 1, len(table) - 1) * width
    for r in range(0, width, LANES):
        value = lanes(table, here + r)
        slope = lanes(table, here + width + r)
        rise = lanes(table, there + r) - value
        next_slope = lanes(table, there + width + r)
        square = rise * 3.0 - slope * 2.0 - next_slope
        cube = slope + next_slope - rise * 2.0
        store(out, o + r, (value + (slope + (square + cube * u) * u) * u) * survival)
        store(out, o + width + r, (slope + (square * 2.0 + cube * (3 * u)) * u) * (survival * pace))


@lean_kernel
def march(
    response: np.ndarray,
    table: np.ndarray,
    course: Any,
    columns: Any,
    way: int,
    sources: np.ndarray,
    fields: np.ndarray,
    work: Any,
    slopes: Any,
) -> None:
    """Take columns through the instants, forwards (`way` 1) or backwards (-1).

    `course` is each group's clock and summed mortality at each instant, its thinning by instant and mode, and the modes
    that may have a source at each instant. `columns` is each one's group, first and last instant, and the row that it
    would have at instant 0. `sources` begins as what is put in from outside, and `fields` as zeros.

    For an adjoint march, `slopes` holds the sources of the march that it reverses, and receives the slopes in H, in
    the clock and in the mortality. Otherwise the first is empty.
    """
    clock, dead, thinning, first_mode, searched = course
    group, earliest, latest, row_at_0 = columns
    block, members, own_modes, coefficients, products, seen = work
    other, by_response, by_clock, by_dead = slopes
    chunks = response.shape[0]
    terms = response.shape[1]
    width = table.shape[2]
    instants = clock.shape[1]
    size = chunks * LANES
    stride = chunks * terms * LANES
    zero = like(lanes(products, 0), 0.0)
    for step in range(instants):
        t = step if way > 0 else instants - 1 - step
        known_group = -1
        known_reach = 0
        for starting in range(2):  # a column's first source lies in one site, so it is taken alone
            c = 0
            while c < len(group):
                count = 0
                modes = (searched, at(first_mode, t), at(first_mode, t + 1))
                while c < len(group) and count < (1 if starting else BLOCK):
                    start, end = (earliest[c], latest[c]) if way > 0 else (latest[c], earliest[c])
                    if earliest[c] <= t <= latest[c] and (t == start) == (starting == 1):
                        row = (row_at_0[c] + t) * size
                        thin = (group[c] * instants + t) * size
                        for o in range(0, size, LANES):
                            taken = lanes(thinning, thin + o) * lanes(fields, row + o)
                            store(sources, row + o, lanes(sources, row + o) - taken)
                        if t != end:
                            block[count] = row
                            members[count] = c
                            count += 1
                    c += 1
                if count == 0:
                    continue
                if starting:
                    found = 0
                    for a in range(size):
                        if scalar(sources, block[0] + a) != 0:
                            own_modes[found] = a
                            found += 1
                    modes = (own_modes, found - found, found)
                _respond(response, sources, block, count, modes, products)

                for i in range(count):
                    g = group[members[i]]
                    reach = latest[members[i]] - t if way > 0 else t - earliest[members[i]]
                    known_group, known_reach = g, known_reach if g == known_group else 0
                    for ahead in range(known_reach, reach):
                        u = t + way * (ahead + 1)
                        lag = way * (clock[g, u] - clock[g, t])
                        survival = math.exp(way * (dead[g, t] - dead[g, u]))
                        _coefficients(table, lag, survival, coefficients, 2 * ahead * width)
                    known_reach = max(known_reach, reach)
                    for ahead in range(reach):
                        u = t + way * (ahead + 1)
                        known = 2 * ahead * width
                        row = block[i] + way * (ahead + 1) * size
                        by_lag = zero
                        by_survival = zero
                        for chunk in range(chunks):
                            o = i * stride + chunk * terms * LANES
                            target = row + chunk * LANES
                            field = change = zero
                            if len(other):
                                source = lanes(other, target)
                                for r in range(terms):
                                    product = lanes(products, o + r * LANES)
                                    weight = number(coefficients, known + r)
                                    field = field + weight * product
                                    change = change + number(coefficients, known + width + r) * product
                                    before = lanes(seen, o + r * LANES) if ahead else zero
                                    store(seen, o + r * LANES, before + weight * source)
                                by_lag = by_lag + change * source
                                by_survival = by_survival + field * source
                            else:
                                for r in range(terms):
                                    field = field + number(coefficients, known + r) * lanes(products, o + r * LANES)
                            store(fields, target, lanes(fields, target) + field)
                        if len(other):
                            by_clock[g, u] += way * total(by_lag)
                            by_clock[g, t] -= way * total(by_lag)
                            by_dead[g, u] -= way * total(by_survival)
                            by_dead[g, t] += way * total(by_survival)
                if len(other) and len(by_response):
                    _respond_slopes(by_response, sources, block, count, modes, seen)
