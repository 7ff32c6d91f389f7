"""The model on a uniform rectangle, solved by a Fourier series. It shares no code with the package.

The density is a sum of products of cosines, or of sines if the boundary absorbs. Days are crossed by SciPy's `expm`.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy.linalg import expm
from shapely import affinity, box

import fem_diffusion as fd

SIZE = (200.0, 160.0)
SITES = {"A": ((20, 70), (30, 70)), "B": ((95, 125), (10, 80)), "C": ((60, 100), (105, 135))}
"""Each site's range of x, and of y."""
WAVES = 16
"""Along each side. With 24, an animal's likelihood changes by about 0.3% among traps, and less elsewhere."""
DAYS = 4


@dataclass(frozen=True)
class FieldWork:
    """Searches at the times 1 to DAYS. In the sites that have a trap instead, it is emptied at those times."""

    effort: dict[tuple[int, str], float]
    activity: tuple[float, ...]
    """From each of the times 0 to DAYS - 1."""
    traps: str = ""
    boundary: str = "reflecting"


def _waves(axis, x, boundary):
    """(waves, points): the orthonormal functions along one axis, and their derivatives."""
    frequency = np.pi / SIZE[axis] * (np.arange(WAVES)[:, None] + (boundary == "absorbing"))
    height = np.sqrt(np.where(frequency > 0, 2, 1) / SIZE[axis])
    angle = frequency * x - np.pi / 2 * (boundary == "absorbing")
    return height * np.cos(angle), -height * frequency * np.sin(angle)


def _integrals(axis, ends, boundary):
    """Of f, of f g, of f′ g and of f′ g′ between two ends, for all the waves f and g."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * WAVES)
    half = (ends[1] - ends[0]) / 2
    value, derivative = _waves(axis, ends[0] + half * (nodes + 1), boundary)
    weights = half * weights
    pairs = ((value, value), (derivative, value), (derivative, derivative))
    return value @ weights, *(left * weights @ right.T for left, right in pairs)


class Series:
    """The chance of each outcome of a release, given the field work."""

    def __init__(self, work):
        self.work = work
        along_x, along_y = (_integrals(axis, (0, SIZE[axis]), work.boundary) for axis in (0, 1))
        one = np.eye(WAVES)
        self.total = np.kron(along_x[0], along_y[0])
        self.east = np.kron(along_x[2], one)
        self.north = np.kron(one, along_y[2])
        self.spreading = np.diag(np.add.outer(np.diag(along_x[3]), np.diag(along_y[3])).ravel())
        self.inside = {}
        self.overlap = {}
        self.release = {}
        for site, ranges in SITES.items():
            x, y = (_integrals(axis, ranges[axis], work.boundary) for axis in (0, 1))
            self.inside[site] = np.kron(x[0], y[0])
            self.overlap[site] = np.kron(x[1], y[1])
            self.release[site] = self.inside[site] / np.ptp(ranges, axis=1).prod()

    def _day(self, day, home, *, D, mu, rate=0.0, drift_x=0.0, drift_y=0.0, homing=0.0):
        """The matrix that takes a density through a day. Its last rows give each trap's catch."""
        size = WAVES**2
        identity = np.eye(size)
        flights = np.outer(self.release[home], self.total) - identity
        movement = drift_x * self.east + drift_y * self.north - D * self.spreading + homing * flights
        generator = np.zeros([size + len(self.work.traps)] * 2)
        generator[:size, :size] = self.work.activity[day] * movement - mu * identity
        for row, site in enumerate(self.work.traps, size):
            hazard = rate * self.work.effort.get((day + 1, site), 0)
            generator[:size, :size] -= hazard * self.overlap[site]
            generator[row, :size] = hazard * self.inside[site]
        return expm(generator)[:, :size]

    def _outcomes(self, start, site, days, p):
        """The chance of each next capture, by (time, site). None stands for no capture."""
        density = self.release[site]
        chances = {}
        for time in range(start + 1, DAYS + 1):
            density, trapped = np.split(days[time - 1] @ density, [WAVES**2])
            chances |= {(time, trap): chance for trap, chance in zip(self.work.traps, trapped, strict=True)}
            found = np.zeros_like(density)
            for searched in sorted(set(SITES) - set(self.work.traps)):
                chance = 1 - (1 - p) ** self.work.effort.get((time, searched), 0)
                chances[time, searched] = chance * self.inside[searched] @ density
                found += chance * self.overlap[searched] @ density
            density = density - found
        return chances | {None: 1 - sum(chances.values())}

    def logliks(self, histories, *, p, **values):
        """That of each history, which is a tuple of captures (time, site)."""
        homes = {history[0][1] for history in histories} if values.get("homing") else {"A"}
        days = {home: [self._day(day, home, **values) for day in range(DAYS)] for home in homes}
        outcomes = {}
        logliks = Counter()
        for history in set(histories):
            home = history[0][1] if values.get("homing") else "A"
            for release, capture in zip_longest(history, history[1:]):
                if (home, release) not in outcomes:
                    outcomes[home, release] = self._outcomes(*release, days[home], p)
                logliks[history] += np.log(outcomes[home, release][capture])
        return np.array([logliks[history] for history in histories])


def study_of(work, histories, angle=0.0):
    """The same as a study. Its map is turned anticlockwise by `angle` radians, and lies far from the origin."""

    def placed(xs, ys):
        turned = affinity.rotate(box(xs[0], ys[0], xs[1], ys[1]), angle, origin=(0, 0), use_radians=True)
        return affinity.translate(turned, 330_000, 6_800_000)

    rows = [(f"a{animal:04}", *capture) for animal, history in enumerate(histories) for capture in history]
    visits = pd.DataFrame([(*key, effort) for key, effort in work.effort.items()], columns=["time", "site", "effort"])
    trapped = visits["site"].isin(list(work.traps))
    traps = visits[trapped].assign(start=visits["time"] - 1).rename(columns={"time": "end"})
    return fd.Study(
        habitats={"field": placed((0, SIZE[0]), (0, SIZE[1]))},
        sites={site: placed(*ranges) for site, ranges in SITES.items()},
        captures=pd.DataFrame(rows, columns=["individual", "time", "site"]),
        searches=visits[~trapped],
        traps=traps if work.traps else None,
        activity=pd.DataFrame({"time": range(DAYS), "activity": work.activity}),
        landscape={"boundary": work.boundary},
    )
