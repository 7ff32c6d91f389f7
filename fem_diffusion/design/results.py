"""Candidate designs, compared by the precision to expect of them."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_diffusion.design.information import Expectation
from fem_diffusion.errors import Caution, InputError, listing, suggest
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.wald import Z95
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.parameters import DRIFT
from fem_diffusion.text import figure, levels

ROUGH = 0.5
"""Above this standard error on the link scale, the large-sample prediction is only a guide."""


def read_candidates(given: object) -> tuple[Mapping[str, Any], str]:
    """Candidates by name, from a map or a TOML file, and the name of their source for messages."""
    if given is None or isinstance(given, Mapping):
        return given or {}, "The designs"
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The candidates are a {type(given).__name__}. Give a dict of them by name, or a TOML file.")
    try:
        return tomllib.loads(Path(given).read_text("utf-8-sig")), str(given)
    except OSError as error:
        raise InputError(f"{given}: cannot be read ({error.strerror}). Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{given}: is not TOML ({error}). Give each design a [table] of keys.") from None


def one_candidate(path: str | None, name: str | None) -> Any:
    """The changes of one design in a file. The name may be left out if there is no other, and with no file is None."""
    changes, source = read_candidates(path)
    if path is None and name is not None:
        raise InputError(f"The design '{name}' is named, but not the file that holds it. Add --candidates FILE.toml.")
    if path is None or (name is None and len(changes) == 1):
        return next(iter(changes.values()), None)
    if name is None or name not in changes:
        raise InputError(f"{source}: --design must name one of its designs. {suggest(name or '', changes)}")
    return changes[name]


def summary(name: str, design: Design, theta: np.ndarray, expected: Expectation) -> dict[str, Any]:
    """One design's entry in `Designs`."""
    information = expected.information
    rows = []
    parameters = quantities.parameters(design, groups=False)
    for quantity in (each.near(theta) for each in parameters + quantities.derived(design)):
        rows.append(information.wald(quantity, theta) | {"se": information.error(quantity.vector)})
    known = [quantity for quantity in parameters if information.error(quantity.vector)]
    pairs = [(D.vector, k.vector) for D in known for k in known if (D.parameter, k.parameter) == ("D", "k")]
    covariance = information.covariance
    correlations = [a @ covariance @ b / np.sqrt((a @ covariance @ a) * (b @ covariance @ b)) for a, b in pairs]
    return {
        "name": name,
        "animals": len(design.data.records.individuals),
        "searches": int((design.data.records.searches["effort"] > 0).sum()),
        "openings": int((design.data.records.traps["effort"] > 0).sum()),
        "recaptures": expected.recaptures,
        "moves": expected.moves,
        "correlation": float(max(correlations, key=abs)) if correlations else None,
        "estimates": rows,
    }


def _label(row: Mapping[str, Any]) -> str:
    return f"{row['parameter']} ({levels(row['where'])})" if row["where"] else str(row["parameter"])


class Designs(Result):
    """The precision to expect of each design. Printing it gives a table.

    Example:
        >>> designs.model
        'edge'
    """

    _KEYS = ("model", "designs")

    def __init__(self, data: StudyData, model: str, designs: list[dict[str, Any]], warnings: list[str]) -> None:
        self.notes = list(data.notes)
        self.time_unit = data.records.unit
        self.model = model
        """The name of the model that would be fitted."""
        self.designs = designs
        """Each has `name, animals, searches, openings`, the expected `recaptures` and `moves`, the strongest
        `correlation` of log D with log k, and `estimates`: the assumed values, each with its interval and its `se` on
        the log scale, the logit scale for p, or the drift's own."""
        self.warnings = list(dict.fromkeys(warnings))
        for design in designs:
            if lost := [_label(row) for row in design["estimates"] if row["se"] is None]:
                self.warnings.append(
                    Caution("not_determined", f"The design '{design['name']}' would not determine {listing(lost)}.")
                )
            relative = [row for row in design["estimates"] if row["parameter"] not in DRIFT]
            if rough := [_label(row) for row in relative if (row["se"] or 0) > ROUGH]:
                self.warnings.append(
                    Caution(
                        "approximate",
                        f"In the design '{design['name']}', the standard error of {listing(rough)} is above {ROUGH}, "
                        "where this large-sample prediction is only a guide. Estimates may scatter more widely.",
                    )
                )

    @property
    def estimates(self) -> Estimates:
        """The assumed values with the intervals to expect. Each row's `where` also names its `design`."""
        pairs = [(each["name"], row) for each in self.designs for row in each["estimates"]]
        return Estimates((row | {"where": {"design": name} | row["where"]} for name, row in pairs), self.time_unit)

    def to_frame(self) -> pd.DataFrame:
        """The designs' estimates, for pandas.

        Returns:
            A table with a row for each design and parameter. `se` is on the log scale, or the logit scale for p.

        Example:
            >>> errors = designs.to_frame()["se"]
        """
        return pd.DataFrame([{"design": each["name"], **row} for each in self.designs for row in each["estimates"]])

    def _as_table(self) -> pd.DataFrame:
        return self.to_frame()

    def _parts(self) -> list[Part]:
        errors = [{_label(row): row["se"] for row in design["estimates"]} for design in self.designs]
        ways = {"searches": "searches", "openings": "openings of traps"}
        ways = {key: title for key, title in ways.items() if any(design[key] for design in self.designs)}
        titles = {"animals": "animals marked", **ways, "recaptures": "recaptures", "moves": "moves"}
        rows = [[title, *(f"{design[key]:,.0f}" for design in self.designs)] for key, title in titles.items()]
        for label in dict.fromkeys(label for each in errors for label in each):
            rows.append([f"SE {label}", *("-" if each.get(label) is None else f"{each[label]:.3f}" for each in errors)])
        rows.append(["correlation of D and k", *(figure(design["correlation"], 2) for design in self.designs)])
        drifts = any(row["parameter"] in DRIFT for row in self.designs[0]["estimates"])
        return [
            f"The precision to expect under model {self.model}:",
            Rows(["", *(design["name"] for design in self.designs)], rows, "<" + ">" * len(self.designs)),
            "Standard errors (SE) are on the log scale, or the logit scale for p. An SE of 0.1 makes a 95% interval\n"
            f"from the estimate divided by {np.exp(Z95 * 0.1):.2f} to the estimate multiplied by it."
            + ("\nThose of the drift are in its own unit." if drifts else ""),
        ]
