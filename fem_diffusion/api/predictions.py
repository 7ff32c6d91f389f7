"""Predictions and scenarios."""

from fem_diffusion.api.base import FitBase, StudyBase


class StudyPredictions(StudyBase):
    pass


class FitPredictions(FitBase):
    pass
