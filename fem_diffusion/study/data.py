"""Everything that a study file describes."""

from dataclasses import dataclass, field
from typing import TypedDict

from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parameters import PARAMETERS as PARAMETERS
from fem_diffusion.study.records import Records

Rule = str | float | dict[str, float]
"""How a parameter is set: a formula, a fixed number, or fixed numbers by habitat (by site for p and rate)."""

MAX_CLASSES = 6


@dataclass(frozen=True)
class Model:
    """A rule for each parameter."""

    D: Rule = "~ 1"
    mu: Rule = "~ 1"
    k: Rule = "~ 1"
    p: Rule = "~ 1"
    rate: Rule = "~ 1"
    drift_x: Rule = 0.0
    drift_y: Rule = 0.0
    homing: Rule = 0.0
    classes: int | None = None
    """The number of unseen classes, which formulas name as `class`."""
    share: str = "~ 1"
    """The formula for the log-odds of each class against the first."""
    correlation: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    """By grouping, such as the species: each group's correlation with every other, where that is not 0."""
    earlier_reading: bool = False
    """Set for a stored fit whose coefficients are not those that its formulas give: see `stored.as_fitted`."""


class RuleKeywords(TypedDict, total=False):
    """The rules of a `Model`, as the keywords of a call."""

    D: Rule | None
    mu: Rule | None
    k: Rule | None
    p: Rule | None
    rate: Rule | None
    drift_x: Rule | None
    drift_y: Rule | None
    homing: str | float | None
    classes: int | None
    share: str | None


@dataclass(frozen=True)
class Numerics:
    """The `[mesh]` table of a study file."""

    tolerance: float = 0.1
    """The error allowed in a log-likelihood. Each segment above 1e-6 is allowed 0.3 times this, as a share."""
    order: int = 2
    """1 for linear elements, 2 for quadratic."""
    max_edge: float | None = None
    """The longest triangle edge in metres."""
    refine: bool = True
    """Whether the mesh is refined until the tolerance holds. The error is estimated either way."""
    max_triangles: int = 200_000
    file: str | None = None
    """A saved mesh to start from."""


@dataclass(frozen=True, eq=False)
class StudyData:
    """A study's inputs, read and checked."""

    landscape: Landscape
    records: Records
    models: dict[str, Model]
    """At least one. The first is the default."""
    numerics: Numerics = Numerics()
    priors: dict[str, dict[str, float]] = field(default_factory=dict)
    """The `[priors]` table: numbers by key, by parameter."""
    notes: tuple[str, ...] = ()
    """Every repair and assumption made in reading. They travel with each result."""
    source: str = "the study"
    """The name that messages use: the study file's, where there is one."""
    parts: tuple["Part", ...] = ()
    """Those of a joint study. The landscape and the records then hold them all: see `joining.py`."""
    column_notes: tuple[str, ...] = ()
    """Notes that hold only for models other than the study's own: see `column_notes.py`."""


@dataclass(frozen=True, eq=False)
class Part:
    """One study among those of a joint study."""

    name: str
    data: StudyData
    keys: dict[str, str | float]
    """Covariates of all its animals."""
    east: float = 0.0
    north: float = 0.0
    """The metres by which its map is moved in the whole."""
