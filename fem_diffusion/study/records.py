"""The field records: who was caught where and when, and what was searched."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

import pandas as pd

from fem_diffusion.errors import InputError


def _no_rows(**kinds: type) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


@dataclass(frozen=True)
class Season:
    """One part's stretch of a joint study's time."""

    start: float
    end: float
    shift: float
    """What was added to the part's own times."""
    origin: datetime | None


@dataclass(frozen=True, eq=False)
class Records:
    """Validated tables, any of which may have no rows.

    Times are floats: days since `origin`, or the tables' own numbers where there is none. Ids are text. Further columns
    are covariates: a float column is a number, any other is text, and either may have missing values.
    """

    captures: pd.DataFrame
    """`individual, time, site, released`, sorted by individual, then time.

    An animal has one row a time at most, and only its last row can have `released` false. Its first row is a release,
    which may be at any time. Each later row has, at its site and time, a search or the end of a trap's opening, with
    effort above 0.

    A study with exact positions has the columns `x, y` too, in the landscape's metres. A row where they are NaN stands
    for its whole site, as does every catch in a trap. A first row with a position outside every site has the site None.
    """
    individuals: pd.DataFrame
    """Covariates, indexed by individual, in the order of `captures`."""
    searches: pd.DataFrame
    """`time, site, effort` and covariates, sorted by time; one row a time and site. Effort 0 allows a release only."""
    activity: pd.DataFrame
    """`time, activity` and covariates, sorted by time. A row holds for one day, or until the next row if sooner."""
    origin: datetime | None = None
    """The midnight that is time 0, where the tables hold dates."""
    traps: pd.DataFrame = field(default_factory=lambda: _no_rows(site=object, start=float, end=float, effort=float))
    """`site, start, end, effort` and covariates, sorted by start. A site's openings do not overlap."""
    position_error: float | None = None
    """The standard deviation of a position, in metres. Without it only a batch's release has a position, a point."""
    batches: bool = False
    """Whether the marks were shared by batches. Each animal is then listed singly, with the covariate `batch`: its
    first row is the batch's release, and its second, if it was caught, has `released` false."""
    encounters: pd.DataFrame = field(default_factory=lambda: _no_rows(time=float, site=object, count=float))
    """`time, site, count` of animals that were caught and not marked."""
    time_unit: str | None = None
    """The name of one unit of time, in the singular, where the study gives it."""
    seasons: tuple[Season, ...] = ()
    """Those of a joint study's parts, which follow one another."""
    day_length: float = 1.0
    """How long a row of `activity` holds at most: one day, in the unit of the times."""
    time_step: float | None = None
    """Where the times are fractions of a unit other than the day: the step by which `time` in a formula advances
    between searches. Each search then has its exact time. With None, `time` is the whole day or unit."""

    @property
    def unit(self) -> str:
        """The name of one unit of time."""
        return "day" if self.origin is not None else self.time_unit or "time unit"

    def check_unit(self, fitted: "Records", source: str) -> None:
        """Refuse a fit whose records, `fitted`, name another unit of time. `source` is the name of this study."""
        units = {self.unit, fitted.unit}
        if len(units) > 1 and "time unit" not in units and units != {"day", "night"}:
            raise InputError(
                f"{source}: its unit of time is the {self.unit}, but the fit's is the {fitted.unit}, so the fit's "
                "rates do not apply. Give both studies their times in one unit, and fit again."
            )

    def design_counts(self) -> dict[str, float | str]:
        """What there is to count in a study with traps, batches or unmarked animals."""
        counts: dict[str, float | str] = {"time_unit": self.unit}
        if len(self.traps):
            open_time = float((self.traps["end"] - self.traps["start"]).sum())
            counts |= {
                "traps": self.traps["site"].nunique(),
                "openings": len(self.traps),
                "trap_days": round(open_time, 6),
            }
        if self.batches:
            released = len(self.individuals)
            batches = self.individuals["batch"].nunique()
            counts |= {"batches": batches, "released": released, "caught": len(self.captures) - released}
        if len(self.encounters):
            counts["unmarked"] = int(self.encounters["count"].sum())
        return counts

    def label(self, time: float) -> str | int | float:
        """A time as the user wrote it: an ISO date, a date and time, or a number."""
        origin = self.origin
        if season := next((one for one in reversed(self.seasons) if one.start <= time), None):
            origin = season.origin
            time = round(time - season.shift, 9)
        if origin is None:
            return int(time) if float(time).is_integer() else float(time)
        moment = origin + timedelta(seconds=round(time * 86400))
        return moment.date().isoformat() if float(time).is_integer() else moment.isoformat()

    def time_of(self, label: object) -> float:
        """The inverse of `label`."""
        try:
            if self.origin is None:
                return float(str(label))
            return (datetime.fromisoformat(str(label)) - self.origin) / timedelta(days=1)
        except (ValueError, TypeError):
            form = "a number" if self.origin is None else f"a date such as {self.label(0)}"
            raise InputError(f"'{label}' is not a time of this study. Give {form}.") from None
