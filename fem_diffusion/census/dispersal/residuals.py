"""What the state-space model leaves unexplained: the tests of its assumptions."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, chdtri, stdtrit

from fem_diffusion.census.dispersal.statespace import StateSpace
from fem_diffusion.errors import Caution

_FALSE_ALARM = 1e-3
"""Of each test, under the model."""
_LAGS = 4
"""Of the test for autocorrelation that the model leaves. More would dilute the first lags, where it mostly is."""
TRANSIENT = Caution(
    "misfit",
    "The first census lies far from the equilibrium. Such a transient biases both a and m: discard the "
    "censuses before the counts settle (`discard`).",
)
OFF_THE_LINE = Caution(
    "misfit",
    "The modes' multipliers do not lie on a line. The connectivity may be wrong, or the sites in the wrong "
    "order, and then m is biased. Compare some matrices by their likelihood.",
)


class Residuals:
    """The modes' standardised innovations. Under the model they are independent, with variance 1."""

    def __init__(self, model: StateSpace, parameters: np.ndarray) -> None:
        self._model = model
        self._modes = model.modes
        self._dynamics = model.dynamics(parameters)
        # Expected values in the gaps would be too smooth, so the gaps are filled by a draw.
        self.completed = model.completed(parameters, np.random.default_rng(0))
        innovations, self._weighted = model.residuals(self._dynamics, self.completed)
        self._scores = innovations[:, self._modes.counted][:, 1:]
        self._unit = self._scores / np.maximum(np.linalg.norm(self._scores, axis=1, keepdims=True), 1e-300)

    @cached_property
    def inflation(self) -> tuple[float, float]:
        """How much the variances of a and of m exceed those that the likelihood gives.

        The likelihood takes the modes to be independent. They are not where sites differ in variance, or share their
        weather in a pattern unlike C. Two modes' autocorrelations then correlate as the square of their noise does.
        """
        steps = self._unit.shape[1]
        shared = (steps * np.abs(self._unit @ self._unit.conj().T) ** 2 - 1) / (steps - 1)
        np.fill_diagonal(shared, 1)
        eigenvalues = self._modes.eigenvalues.real[self._modes.group]
        weights = np.ones(len(eigenvalues)), eigenvalues - eigenvalues.mean()
        found = (float(each @ shared @ each / (each @ each)) for each in weights)
        of_a, of_m = (value if value > 1 + max(0.1, 5 / steps) else 1.0 for value in found)  # chance gives 2 / steps
        return of_a, of_m

    def variances_fit(self) -> bool:
        """Whether each group of modes has the variance of noise that the model gives it."""
        modes = self._modes
        freedom = len(modes.members) - self._model.terms.shape[1]
        ratios = np.bincount(modes.group, (np.abs(self._scores) ** 2).mean(axis=1)) / modes.members
        ratios = np.maximum(ratios / np.average(ratios, weights=modes.members), 1e-300)
        deviance = self._scores.shape[1] * modes.members @ (ratios - 1 - np.log(ratios))
        return bool(freedom < 1 or chdtrc(freedom, deviance) > 10 * _FALSE_ALARM)

    def cautions(self) -> Iterator[Caution]:
        """The first assumption that fails, since each failure brings on the later ones."""
        if self._starts_far_out():
            yield TRANSIENT
        elif self._has_trend():
            yield Caution(
                "misfit",
                "The counts have a trend, so they do not return to one equilibrium, as the method needs. That biases "
                "both a and m: keep to a period without a trend, or remove it.",
            )
        elif self._has_memory():
            yield Caution(
                "misfit",
                "The counts depend on more than the census before and the counting error explain, as they do under a "
                "trend, or noise that persists over time. Then a and m are biased, and the intervals too narrow.",
            )
        elif self._off_the_line():
            yield OFF_THE_LINE

    def _starts_far_out(self) -> bool:
        """Whether some mode starts further out than its later censuses explain. A transient misleads the fit itself."""
        psi = self.completed[:, self._modes.counted]
        later = psi[:, psi.shape[1] // 3 :]
        length = later.shape[1]
        mean = later.mean(axis=1, keepdims=True)
        centred = later - mean
        variance = np.maximum((np.abs(centred) ** 2).mean(axis=1), 1e-300)
        memory = np.abs((centred[:, 1:] * centred[:, :-1].conj()).mean(axis=1)) / variance
        memory = np.minimum(np.maximum(memory, memory.mean()) + 2 / length, 0.99)
        freedom = np.maximum(length * (1 - memory**2) / (1 + memory**2), 1)
        usual = stdtrit(freedom, 1 - _FALSE_ALARM / len(psi)) * np.sqrt(variance * (1 + 2 / freedom))
        return bool((np.abs(psi[:, 0] - mean[:, 0]) > usual).any())

    def _has_trend(self) -> bool:
        """Whether one mode, or all together, rise or fall more than the model allows."""
        shape = np.ones_like(self.completed) * np.arange(len(self._modes.counted))
        weighted = self._model.residuals(self._dynamics, shape)[1]
        information = np.maximum((shape.conj() * weighted).sum(axis=1).real, 1e-12)
        squares = np.abs((shape.conj() * self._weighted).sum(axis=1)) ** 2 / information
        count = len(squares)
        together = squares.sum() / self.inflation[0] > chdtri(count / self.inflation[0], _FALSE_ALARM)
        return bool(together or squares.max() > chdtri(1, _FALSE_ALARM / count))

    def _autocorrelations(self, lag: int) -> np.ndarray:
        """Each mode's, in standard errors."""
        steps = self._unit.shape[1]
        products = (self._unit[:, lag:] * self._unit[:, :-lag].conj()).sum(axis=1).real
        return np.asarray(products * np.sqrt(steps * (steps + 2) / (steps - lag)))

    def _has_memory(self) -> bool:
        lags = range(1, min(_LAGS, self._unit.shape[1] - 1) + 1)
        squares = sum(self._autocorrelations(lag).sum() ** 2 for lag in lags) / len(self._unit)
        return bool(chdtrc(len(lags), squares / self.inflation[0]) < _FALSE_ALARM)

    def _off_the_line(self) -> bool:
        modes = self._modes
        squares = (np.bincount(modes.group, self._autocorrelations(1)) ** 2 / modes.members).sum()
        return bool(
            len(modes.members) > 2 and chdtrc(len(modes.members) - 1, squares / self.inflation[0]) < _FALSE_ALARM
        )
