"""What the parts of `Study` and `Fit` share. Each part adds the methods of one topic."""

from functools import cached_property

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.inference.result import FitResult
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.study.data import Model, StudyData


class StudyBase:
    _data: StudyData

    @cached_property
    def _mesh(self) -> Mesh:
        """The mesh that every computation starts from."""
        return starting_mesh(self._data)

    def _model(self, name: str | None) -> tuple[str, Model]:
        """A model of the study, by default the first."""
        models = self._data.models
        name = next(iter(models)) if name is None else name
        if name not in models:
            raise InputError(f"{self._data.source}: there is no model '{name}'. {suggest(str(name), models)}")
        return name, models[name]


class FitBase:
    _result: FitResult
