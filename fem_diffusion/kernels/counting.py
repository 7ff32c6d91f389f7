"""The Kalman filter of one mode that is counted with error.

The mode follows ψ[t + 1] = l ψ[t] + noise of the variance q, from its stationary distribution. What is seen is ψ, plus
a mean, plus an error of the variance `error`. An unknown mean is integrated out, which gives the restricted likelihood.
l and the series are both real or both complex. `counted` says which censuses took place.
"""

import math

import numpy as np

from fem_diffusion.kernels.compile import kernel

_NEGLIGIBLE = 1e-30


@kernel
def _gains(
    multiplier: complex, q: float, error: float, counted: np.ndarray, weight: np.ndarray, gain: np.ndarray
) -> float:
    """Fill in 1 / variance and the gain of each census's innovation, and give the log determinant of the series."""
    memory = (multiplier * np.conj(multiplier)).real
    unknown = q / (1 - memory)
    log_det = 0.0
    product = 1.0
    for t in range(len(counted)):
        if counted[t]:
            weight[t] = 1 / (unknown + error)
            gain[t] = multiplier * unknown * weight[t]
            product *= unknown + error
            unknown *= error * weight[t]
        else:
            weight[t] = 0.0
            gain[t] = 0.0
        unknown = memory * unknown + q
        if t % 8 == 7:  # a logarithm costs more than the rest of a step
            log_det += math.log(product)
            product = 1.0
    return log_det + math.log(product)


@kernel
def _innovations(multiplier: complex, gain: np.ndarray, series: np.ndarray, out: np.ndarray) -> None:
    """Each value less its forecast from the earlier ones."""
    forecast = 0 * multiplier
    for t in range(len(series)):
        out[t] = series[t] - forecast
        forecast = (multiplier - gain[t]) * forecast + gain[t] * series[t]


@kernel
def _product(weight: np.ndarray, one: np.ndarray, other: np.ndarray) -> complex:
    total = 0 * one[0]
    for t in range(len(weight)):
        total += weight[t] * np.conj(one[t]) * other[t]
    return total


@kernel
def _smooth(multiplier: complex, weight: np.ndarray, gain: np.ndarray, series: np.ndarray) -> None:
    """Turn the innovations of a series into the inverse of its covariance times the series."""
    later = 0 * multiplier
    for t in range(len(series) - 1, -1, -1):
        series[t] = weight[t] * series[t] - np.conj(gain[t]) * later
        later = series[t] + np.conj(multiplier) * later


@kernel
def deviances(
    multipliers: np.ndarray,
    q: np.ndarray,
    error: float,
    has_mean: np.ndarray,
    counted: np.ndarray,
    first: np.ndarray,
    series: np.ndarray,
) -> np.ndarray:
    """-2 log-likelihood of each group of modes, without the terms in 2π.

    The modes of group g are the rows first[g] to first[g + 1] of `series`, and share its parameters.
    """
    ones = np.ones_like(series[0])
    weight = np.empty(len(counted))
    gain = np.empty_like(ones)
    of_mean = np.empty_like(ones)
    own = np.empty_like(ones)
    out = np.zeros(len(q))
    for g in range(len(q)):
        log_det = _gains(multipliers[g], q[g], error, counted, weight, gain)
        _innovations(multipliers[g], gain, ones, of_mean)
        information = _product(weight, of_mean, of_mean).real
        for j in range(first[g], first[g + 1]):
            _innovations(multipliers[g], gain, series[j], own)
            out[g] += log_det + _product(weight, own, own).real
            if has_mean[g]:
                out[g] += math.log(information) - abs(_product(weight, of_mean, own)) ** 2 / information
    return out


@kernel
def residuals(
    multipliers: np.ndarray,
    q: np.ndarray,
    error: float,
    has_mean: np.ndarray,
    counted: np.ndarray,
    first: np.ndarray,
    series: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's standardised innovations, and the inverse of its covariance times the mode.

    An unknown mean is forecast from the earlier values too, so the innovations are independent, and the first is 0.
    """
    ones = np.ones_like(series[0])
    weight = np.empty(len(counted))
    gain = np.empty_like(ones)
    of_mean = np.empty_like(ones)
    standardised = np.zeros_like(series)
    weighted = np.empty_like(series)
    for g in range(len(q)):
        _gains(multipliers[g], q[g], error, counted, weight, gain)
        _innovations(multipliers[g], gain, ones, of_mean)
        for j in range(first[g], first[g + 1]):
            own = weighted[j]
            _innovations(multipliers[g], gain, series[j], own)
            mean = 0 * own[0]
            information = 0.0
            for t in np.flatnonzero(counted):
                miss = own[t] - mean * of_mean[t]
                before = information
                share = 1.0
                if has_mean[g]:
                    information += weight[t] * abs(of_mean[t]) ** 2
                    mean += weight[t] * np.conj(of_mean[t]) * miss / information
                    share = before / information
                standardised[j, t] = miss * math.sqrt(weight[t] * share)
            for census in range(len(own)):
                own[census] -= mean * of_mean[census]
            _smooth(multipliers[g], weight, gain, own)
    return standardised, weighted


@kernel
def precisions(
    multipliers: np.ndarray, q: np.ndarray, error: float, has_mean: np.ndarray, counted: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(groups, times, times): the upper triangle of the inverse of each group's covariance, at the rising `times`."""
    ones = np.ones(len(counted), multipliers.dtype)
    weight = np.empty(len(counted))
    later = np.empty(len(counted))
    gain = np.empty_like(ones)
    of_mean = np.empty_like(ones)
    out = np.zeros((len(q), len(times), len(times)), multipliers.dtype)
    carried, gains, means = np.empty((3, len(times)), multipliers.dtype)
    for g in range(len(q)):
        multiplier = multipliers[g]
        _gains(multiplier, q[g], error, counted, weight, gain)
        _innovations(multiplier, gain, ones, of_mean)
        share = 1 / _product(weight, of_mean, of_mean).real if has_mean[g] else 0.0
        _smooth(multiplier, weight, gain, of_mean)
        later[-1] = 0.0  # what the censuses after each one know of it
        for t in range(len(counted) - 1, 0, -1):
            later[t - 1] = weight[t] + abs(multiplier - gain[t]) ** 2 * later[t]
        for k in range(len(times)):
            gains[k] = np.conj(gain[times[k]])
            means[k] = np.conj(of_mean[times[k]])
        for k in range(len(times) - 1, -1, -1):
            t = times[k]
            row = out[g, k]
            own = share * of_mean[t]
            end = times[k + 1] if k + 1 < len(times) else t
            between = 1 + 0 * multiplier
            for u in range(t + 1, end):
                between *= np.conj(multiplier - gain[u])
            onward = np.conj(multiplier - gain[t])
            for i in range(k + 1, len(times)):
                reached = between * carried[i]
                row[i] = -gains[k] * reached - own * means[i]
                carried[i] = onward * reached if abs(reached.real) + abs(reached.imag) > _NEGLIGIBLE else 0.0
            diagonal = weight[t] + abs(gain[t]) ** 2 * later[t]
            row[k] = diagonal - own * means[k]
            carried[k] = diagonal - np.conj(multiplier) * later[t] * gain[t]
    return out


@kernel
def gap_precision(by_time: np.ndarray, group: np.ndarray, time: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """The upper triangle of the precision of the missing counts, given the others.

    `by_time` is `precisions` with the groups last. Gap g, in order of time, lies at `time[g]` along its other axes, and
    adds `loading[g, j]` of itself to mode j.
    """
    out = np.zeros((len(time), len(time)))
    for g in range(len(time)):
        weighted = np.conj(loading[g])
        for h in range(g, len(time)):
            if h == g or time[h] != time[h - 1]:
                weighted = np.conj(loading[g]) * by_time[time[g], time[h]][group]
            total = 0.0
            for j in range(len(group)):
                total += (weighted[j] * loading[h, j]).real
            out[g, h] = total
    return out


@kernel
def gap_moments(covariance: np.ndarray, group: np.ndarray, time: np.ndarray, loading: np.ndarray) -> np.ndarray:
    """The transpose of `gap_precision`: how the log determinant of its result changes with each entry of `by_time`."""
    out = np.zeros((time[-1] + 1, time[-1] + 1, group[-1] + 1), loading.dtype)
    summed = np.zeros_like(loading[0])
    for g in range(len(time)):
        for h in range(g, len(time)):
            both_ways = covariance[g, h] * (1 if g == h else 2)
            for j in range(len(group)):
                summed[j] += both_ways * loading[h, j]
            if h + 1 == len(time) or time[h + 1] != time[h]:
                for j in range(len(group)):
                    out[time[g], time[h], group[j]] += np.conj(loading[g, j]) * summed[j]
                    summed[j] = 0.0
    return out
