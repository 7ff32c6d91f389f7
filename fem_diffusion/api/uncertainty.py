"""Intervals, posteriors and model comparison."""

from fem_diffusion.api.base import FitBase, StudyBase


class StudyUncertainty(StudyBase):
    pass


class FitUncertainty(FitBase):
    pass
