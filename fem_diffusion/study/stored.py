"""Keeping the meaning of the coefficients of a fit that an earlier release stored."""

from dataclasses import replace

from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design


def as_fitted(data: StudyData, model: Model, name: str, size: int) -> Model:
    """The model of a stored fit with `size` coefficients.

    Releases up to format 2 left out a column whose origin was far off, such as the cube of a year, and the intercept
    of "~ 0 + x + 1". Either shows in the number of coefficients, and such a fit keeps that reading of its formulas.
    """
    return model if Design(data, model, name).size == size else replace(model, earlier_reading=True)
