"""Following one orbit until it is clear what it has settled on."""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.ricker import advance

SETTLED = 1e-10
"""An orbit repeats when every size comes back to within this share of itself."""
DISTINCT = 1e-5
"""Points of a cycle that are closer than this are one point: a damped oscillation is not a cycle."""
_NEARLY = 1e-4
"""An orbit that comes back this close may still be settling on a cycle."""
_FIRST = 500
"""Generations in the first stretch over which the Lyapunov exponent is measured. Each later one is twice as long."""
_QUASIPERIODIC = 32_000
"""The shortest stretch that can show an exponent of zero. A shorter one would take weak chaos for it."""
_LONGEST = 512_000
"""The stretch after which an orbit is called undecided."""
_CHAOTIC = 10.0
"""In chaos, the logarithm of a perturbation's growth over a stretch is above this."""
_NEUTRAL = 4.0
"""On a torus, it stays within this of zero."""


class Attractor(NamedTuple):
    """What an orbit settled on, and the censuses after `transient` generations."""

    kind: str
    period: int | None
    lyapunov: float
    transient: int
    sizes: np.ndarray


class Weather(NamedTuple):
    """Environmental noise: a normal term in each patch's log growth, new in every generation."""

    sd: np.ndarray
    correlation: float
    """Between any two patches (the Moran effect)."""
    rng: np.random.Generator

    def shocks(self, steps: int) -> np.ndarray:
        """The terms of the next generations, by patch."""
        normal = self.rng.standard_normal((steps, 1 + len(self.sd)))
        shared = normal[:, :1]
        own = normal[:, 1:]
        return np.asarray(self.sd * (np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * own))


class Orbit:
    """The sizes of all patches, and a small perturbation of them, as generations pass."""

    def __init__(
        self, form: int, patches: np.ndarray, matrix: np.ndarray, start: np.ndarray, weather: Weather | None
    ) -> None:
        self._system = (form, patches, matrix)
        self._weather = weather
        self.size = np.array(start, dtype=float)
        self._tangent = np.cos(np.arange(len(start), dtype=float))
        self.generation = 0

    def run(self, steps: int, *, record: bool = False, tolerance: float = SETTLED) -> tuple[float, int, np.ndarray]:
        """The perturbation's log growth, the first return to the present sizes (or 0), and the censuses if asked."""
        sizes = np.empty((steps if record else 0, len(self.size)))
        shocks = self._weather.shocks(steps) if self._weather else sizes[:0]
        growth, back = advance(*self._system, self.size, self._tangent, steps, tolerance, sizes, shocks)
        self.generation += steps
        return growth, back, sizes

    def settle(self, transient: int, generations: int) -> Attractor:
        """Discard at least `transient` generations, and more until the orbit repeats or its exponent is clear."""
        if self._weather:
            return self._under_noise(transient, generations)
        self.run(transient)
        kind = ""
        exponent = 0.0
        steps = _FIRST
        was_chaotic = False
        while True:
            discarded = self.generation
            _, back, sizes = self.run(generations, record=True)
            if back:
                return self._cycle(back, discarded, sizes)
            if kind:
                return Attractor(kind, None, exponent, discarded, sizes)
            growth, back, _ = self.run(steps)
            if back:
                return self._cycle(back, self.generation, self.run(generations, record=True)[2])
            kind = self._verdict(growth, steps, was_chaotic)
            exponent = growth / steps
            steps = 2 * steps
            was_chaotic = growth > _CHAOTIC

    def _under_noise(self, transient: int, generations: int) -> Attractor:
        """Nothing repeats. The exponent is that of two orbits which meet the same weather."""
        for done in range(0, transient, _FIRST):
            self.run(min(_FIRST, transient - done))
        growth, _, sizes = self.run(generations, record=True)
        if not sizes.any():
            return Attractor("extinct", 1, growth / generations, transient, sizes)
        growth += self.run(_FIRST)[0]
        return Attractor("noisy", None, growth / (generations + _FIRST), transient, sizes)

    def _verdict(self, growth: float, steps: int, was_chaotic: bool) -> str:
        """The kind of an orbit that has not repeated, or "" if it must run on."""
        if growth > _CHAOTIC and was_chaotic:
            return "chaotic"
        if steps >= _QUASIPERIODIC and abs(growth) < _NEUTRAL and not self._creeping():
            return "quasiperiodic"
        return "undecided" if steps >= _LONGEST else ""

    def _creeping(self) -> bool:
        """Whether the orbit all but repeats within a few generations, as it does beside a bifurcation."""
        return self.run(32, tolerance=_NEARLY)[1] > 0

    def _cycle(self, back: int, discarded: int, sizes: np.ndarray) -> Attractor:
        steps = back * max(1, 100 // back)
        start = self.size.copy()
        growth, _, lap = self.run(steps, record=True)
        returns = 1 + np.flatnonzero((np.abs(lap[:back] - start) <= DISTINCT * start).all(axis=1))
        period = next((int(lag) for lag in returns if back % lag == 0), back)
        kind = "cycle" if period > 1 else "equilibrium" if start.any() else "extinct"
        return Attractor(kind, period, growth / steps, discarded, sizes)
