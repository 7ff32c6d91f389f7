"""The likelihood of counts that follow Eq. 7 and are made with error.

In the eigenvectors of C each mode is a series of its own (section 3), with the multiplier a (1 + m λ). All modes have
the same counting error. Weather that neighbours share makes the broad modes noisier than the fine ones, so the variance
of the noise is a smooth function of λ. The sites' means are integrated out, which removes the bias of short series,
and so are the missing counts.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fem_diffusion import limits
from fem_diffusion.census.dispersal.modes import Modes
from fem_diffusion.census.dispersal.series import Series
from fem_diffusion.errors import InputError
from fem_diffusion.kernels import counting

A, M, ERROR = range(3)
"""The places of a, m and the variance of the counting error among the parameters. Those of the noise follow."""
_NEAR_ONE = 0.999
"""The largest |a|. At 1 there is no equilibrium."""
_FASTEST = 5.0
"""In continuous time, the most moves that an animal may make in a step. Beyond it all patches are as one."""
_PLAIN_NOISES = ("independent", "shared")
_MOST_VARIANCES = 60
"""With more eigenvalues than this, "free" noise is a broken line, and not a variance for each."""
_KNOTS = 20
"""Of that line. More would follow the noise more closely, and be slow."""
_STEP = 1e-7
"""Of the differences that give the gradient."""
_LEAST_NOISE = 1e-8
"""The share of its noise left to a mode that dispersal wipes out (1 + m λ = 0), so that it keeps a likelihood."""


class Dynamics(NamedTuple):
    """Each group of modes' multiplier and variance of noise, and the variance of the counting error."""

    multipliers: np.ndarray
    noise: np.ndarray
    error: float


class CountedModes:
    """The counts as modes, one a row, scaled to a variance near 1. Missing counts stand at their site's mean.

    Counts are divided by the root of the patch's size, so the variances of a count's noise and error grow with it.
    """

    def __init__(self, series: Series) -> None:
        root = series.root_sizes
        known = ~np.isnan(series.densities[..., 0])
        values = np.nan_to_num(series.deviations[..., 0]) * root
        self.counted = known.any(axis=1)
        self.gap_times, gap_sites = np.nonzero(~known & self.counted[:, None])
        if len(gap_sites) > limits.CENSUS_GAPS:
            raise InputError(
                f"{series.counts.name}: {len(gap_sites):,} counts are missing, and the limit is "
                f"{limits.CENSUS_GAPS:,}. Leave out the sites or the years with most gaps."
            )
        modes = Modes.of(series.connectivity)
        basis = modes.basis / root[:, None]
        for members in (modes.group == g for g in range(len(modes.eigenvalues))):
            basis[:, members] = np.linalg.qr(basis[:, members]).Q

        variances = (np.abs(values @ basis)[self.counted] ** 2).mean(axis=0)
        pooled = np.bincount(modes.group, variances) / np.bincount(modes.group)
        varying = (pooled > 1e-13 * pooled.max()) | bool(len(gap_sites))
        series.check_varying(varying)
        self.all_vary = bool(varying.all())
        order = [j for j in np.argsort(modes.group, kind="stable") if varying[modes.group[j]]]
        self.eigenvalues = modes.eigenvalues[varying]
        self.members = np.bincount(modes.group)[varying]
        self.group = np.repeat(np.arange(len(self.members)), self.members)
        self.first = np.append(0, np.cumsum(self.members))
        self.has_mean = (self.eigenvalues == 0) | (series.centre == "site")

        self.unit = float(np.sqrt(np.median(variances[order])))
        self.variances = pooled[varying] / self.unit**2
        self.values = np.ascontiguousarray((values @ basis[:, order]).T / self.unit)
        self.loadings = np.ascontiguousarray(basis[gap_sites][:, order])
        means = int(self.members[self.has_mean].sum())
        self.size = int(self.counted.sum() * len(order)) - len(gap_sites) - means
        """The number of counts, less the means."""
        scaling = (known.sum(axis=0) - (series.centre == "site")) @ np.log(root)
        self.constant = -self.size * np.log(np.sqrt(2 * np.pi) * self.unit) - scaling
        """What turns -deviance / 2 into the log-likelihood of the counts."""


def noise_terms(modes: CountedModes, noise: str) -> np.ndarray:
    """Columns, with a row for each group of modes, of which the log variance of the noise is a weighted sum.

    "independent" noise has one variance. With "shared" noise, the mode in which all sites move together has its own.
    "spatial" noise adds a parabola in the root of -λ, which is the mode's wave number. "free" has one for each λ.
    """
    fineness = np.sqrt(np.abs(modes.eigenvalues.real))
    if noise == "free":
        knots = np.unique(fineness.round(7))
        if len(knots) > _MOST_VARIANCES:
            knots = np.append(0, np.quantile(knots[1:], np.linspace(0, 1, _KNOTS)))
        columns = [np.interp(fineness.round(7), knots, one) for one in np.eye(len(knots))]
    else:
        columns = [np.ones_like(fineness), fineness == 0, fineness, fineness**2]
        columns = columns[: {"independent": 1, "shared": 2, "spatial": 4}[noise]]
    weights = np.sqrt(modes.members / modes.members.sum())[:, None]
    vectors, strengths, _ = np.linalg.svd(weights * np.column_stack(columns), full_matrices=False)
    return np.asarray(vectors[:, strengths > 1e-7 * strengths[0]] / weights)


class StateSpace:
    """The restricted log-likelihood as a function of a, m, the counting error and the noise."""

    def __init__(self, modes: CountedModes, noise: str, *, largest_m: float, continuous: bool = False) -> None:
        self.modes = modes
        self.noise = noise
        self.continuous = continuous
        self.terms = noise_terms(modes, noise)
        free = np.full(self.terms.shape[1], np.inf)
        self.lower = np.array([1 - _NEAR_ONE if continuous else -_NEAR_ONE, 0, 0, *-free])
        self.upper = np.array([_NEAR_ONE, largest_m * (_FASTEST if continuous else 1), np.inf, *free])
        self._times, self._gap_time = np.unique(modes.gap_times, return_inverse=True)

    def dynamics(self, parameters: np.ndarray) -> Dynamics:
        """What the parameters mean for each mode."""
        a, m, error = parameters[:3]
        return self._dynamics(a, m, error, self._weather(parameters))

    def _weather(self, parameters: np.ndarray) -> np.ndarray:
        """The variance of each group's noise, as the terms give it."""
        return np.asarray(np.exp((self.terms @ parameters[3:]).clip(-40, 40)))

    def _dynamics(self, a: float, m: float, error: float, weather: np.ndarray) -> Dynamics:
        eigenvalues = self.modes.eigenvalues
        if self.continuous:
            rate = np.log(a) + m * eigenvalues  # dψ = rate ψ dt + noise, over one step
            multipliers = np.exp(rate)
            left = np.expm1(2 * rate.real) / (2 * rate.real)
        else:
            kept = 1 + m * eigenvalues  # Eq. 7: dispersal acts on the noise too
            multipliers = a * kept
            left = np.abs(kept) ** 2 + _LEAST_NOISE
        # Weather and dispersal both smooth the noise. Where the weather may, the terms describe their joint effect, so
        # that m rests on the modes' memory alone. Letting m shape the noise too made its intervals too narrow.
        return Dynamics(multipliers, weather * left if self.noise in _PLAIN_NOISES else weather, error)

    def start(self, a: float, m: float, error: float) -> np.ndarray:
        """Parameters with the noise that gives each mode about the variance that it has."""
        modes = self.modes
        multipliers, noise, _ = self._dynamics(a, m, error, np.ones(len(modes.members)))
        true_variances = np.maximum(modes.variances - error, 0.1 * modes.variances)
        weather = true_variances * (1 - np.abs(multipliers) ** 2) / np.maximum(noise, 0.02)
        return np.array([a, m, error, *(np.log(weather) * modes.members / modes.members.sum()) @ self.terms])

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient.

        By Fisher's identity the gradient is that of the complete counts, averaged over what the missing ones may be.
        """
        a, m, error = parameters[:3]
        weather = self._weather(parameters)
        current = self._dynamics(a, m, error, weather)
        values, log_det, moments = self._fill_gaps(current)
        if not np.isfinite(log_det):
            return -np.inf, np.zeros(len(parameters))
        perturbed = (
            self._dynamics(a + _STEP, m, error, weather),
            self._dynamics(a, m + _STEP, error, weather),
            Dynamics(current.multipliers, current.noise, error + _STEP),
            Dynamics(current.multipliers, current.noise * (1 + _STEP), error),
        )
        modes = self.modes
        by_group = np.array(
            [
                counting.deviances(*each, modes.has_mean, modes.counted, modes.first, values)
                for each in (current, *perturbed)
            ]
        )
        loglik = modes.constant - (by_group[0].sum() + log_det) / 2
        if moments is not None:
            for row, each in zip(by_group, (current, *perturbed), strict=True):
                row += np.einsum("gi,gi->g", self._precisions(each).reshape(len(row), -1), moments).real
        gradients = (by_group[0] - by_group[1:]) / (2 * _STEP)
        return float(loglik), np.concatenate([gradients[:3].sum(axis=1), gradients[3] @ self.terms])

    def completed(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The modes, with the missing counts drawn from what they may be."""
        return self._fill_gaps(self.dynamics(parameters), rng)[0]

    def residuals(self, dynamics: Dynamics, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standardised innovations of these modes, and the inverse of their covariance times them."""
        modes = self.modes
        found: tuple[np.ndarray, np.ndarray]
        found = counting.residuals(*dynamics, modes.has_mean, modes.counted, modes.first, values)
        return found

    def _precisions(self, dynamics: Dynamics) -> np.ndarray:
        return np.asarray(counting.precisions(*dynamics, self.modes.has_mean, self.modes.counted, self._times))

    def _fill_gaps(
        self, dynamics: Dynamics, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, float, np.ndarray | None]:
        """The completed modes, the log determinant of the gaps' precision, and its derivative by `_precisions`."""
        modes = self.modes
        if not len(self._times):
            return modes.values, 0.0, None
        gaps = modes.group, self._gap_time, modes.loadings
        by_time = np.ascontiguousarray(self._precisions(dynamics).transpose(1, 2, 0))
        factor, failed = lapack.dpotrf(counting.gap_precision(by_time, *gaps).T, lower=True)
        if failed:
            return modes.values, np.inf, None
        weighted = self.residuals(dynamics, modes.values)[1]
        score = np.einsum("gj,jg->g", modes.loadings.conj(), weighted[:, modes.gap_times]).real
        expected = -lapack.dpotrs(factor, score, lower=True)[0]
        if rng is not None:
            expected += lapack.dtrtrs(factor, rng.standard_normal(len(score)), lower=True, trans=1)[0]
        values = modes.values.copy()
        starts = np.searchsorted(modes.gap_times, self._times)
        values[:, self._times] += np.add.reduceat(expected[:, None] * modes.loadings, starts).T
        moments = counting.gap_moments(lapack.dpotri(factor, lower=True)[0].T, *gaps)
        by_group = np.ascontiguousarray(moments.reshape(-1, len(modes.members)).T)
        return values, 2 * np.log(factor.diagonal()).sum(), by_group
