"""How well a fit to one part of a joint study predicts the others."""

from typing import Any

import pandas as pd

from fem_diffusion.errors import Caution, InputError, prefixed
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.progress import stage
from fem_diffusion.results.layout import Part, Rows
from fem_diffusion.results.result import Result
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.parts import part_study
from fem_diffusion.text import figure


class Transfer(Result):
    """Each part's records under every other part's fit.

    Attributes:
        name: The model's name.
        pairs: Rows of `fitted, predicted, loglik, own_loglik, loss, recaptures, loss_by_chance`. `loglik` is that of
            the part `predicted` under the fit to the part `fitted`, or None if that fit lacks a value which it needs.
            `own_loglik` is that under its own fit, and `loss` the difference. `loss_by_chance` is about what to expect
            of two parts with the same parameters.

    Example:
        >>> joint = fd.Study.joint({"north": study, "south": study}, models=study.models, mesh={"tolerance": 0.5})
        >>> len(joint.transfer().pairs)
        2
    """

    _KEYS = ("name", "pairs")

    def __init__(self, data: StudyData, model: str | None, seed: int) -> None:
        if len(data.parts) < 2:
            raise InputError(f"{data.source}: has fewer than two [parts], so there is none to predict. List them.")
        self.name = Evaluator(data).model(model)[0]
        self.notes = list(data.notes)
        self.time_unit = data.records.unit
        self.warnings: list[str] = []
        studies = {part.name: Evaluator(part_study(data, number)) for number, part in enumerate(data.parts)}
        for study in studies.values():
            Design(study.data, study.data.models[self.name], self.name)  # refuses a bad model before any work
        fits = {}
        with stage("Fitting each part", len(studies)) as step:
            for name, study in studies.items():
                fits[name] = fit_model(study.data, self.name, study.data.models[self.name], mesh=study.mesh, seed=seed)
                self.warnings += prefixed(f"In the fit to {name}", fits[name].warnings)
                step()
        self.pairs: list[dict[str, Any]] = []
        with stage("Predicting each part", len(studies)) as step:
            for name, study in studies.items():
                own = study.loglik(fits[name])[0] if fits[name].design.effects else fits[name].loglik
                self.pairs += [self._pair(other, name, fits, study, own) for other in fits if other != name]
                step()

    def _pair(self, fitted: str, name: str, fits: dict[str, FitResult], study: Evaluator, own: float) -> dict[str, Any]:
        try:
            loglik, found = study.loglik(fits[fitted])
        except InputError as error:
            loglik = None
            found = [Caution("failed", str(error))]
        self.warnings += prefixed(f"In predicting {name} from {fitted}", found)
        counts = [
            len(fits[one].data.records.captures) - len(fits[one].data.records.individuals) for one in (name, fitted)
        ]
        # The part's own fit gains half a unit for each parameter, and the other's error costs as much for equal data.
        by_chance = fits[name].parameters / 2 * (1 + counts[0] / max(counts[1], 1))
        return {
            "fitted": fitted,
            "predicted": name,
            "loglik": loglik,
            "own_loglik": own,
            "loss": None if loglik is None else own - loglik,
            "recaptures": counts[0],
            "loss_by_chance": by_chance,
        }

    def _as_table(self) -> pd.DataFrame:
        return pd.DataFrame(self.pairs)

    def _parts(self) -> list[Part]:
        header = ["fitted to", "predicts", "log-likelihood", "its own fit's", "loss", "by chance", "recaptures"]
        rows = [
            [
                row["fitted"],
                row["predicted"],
                *("-" if row[key] is None else f"{row[key]:.1f}" for key in ("loglik", "own_loglik", "loss")),
                figure(row["loss_by_chance"], 2),
                f"{row['recaptures']:,}",
            ]
            for row in self.pairs
        ]
        return [
            f"Model {self.name}, fitted to each part alone.",
            Rows(header, rows, "<<>>>>>"),
            "A loss of more than about three times that by chance means that the parts differ in some parameter.",
        ]
