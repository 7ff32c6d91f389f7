"""Simulation, goodness of fit, study design and the report."""

from fem_diffusion.api.base import FitBase, StudyBase


class StudyAssessment(StudyBase):
    pass


class FitAssessment(FitBase):
    pass
