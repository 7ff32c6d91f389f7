"""`area` in a formula: the user's own column if there is one, and otherwise each site's area, from its outline."""

from fem_diffusion.errors import InputError
from fem_diffusion.notes import assumption
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.landscape import AREA
from fem_diffusion.text import figure, plain_name


def is_measured(data: StudyData) -> bool:
    """Whether `area` comes from the outlines: that is, no table or raster has that name, in any spelling."""
    landscape = data.landscape
    records = data.records
    of_the_map = [*landscape.site_covariates, *landscape.habitat_covariates, *landscape.rasters]
    of_records = [*records.individuals, *records.searches, *records.traps, *records.activity]
    return all(plain_name(str(title)) != AREA for title in of_the_map + of_records)


def note_on_area(data: StudyData) -> str:
    """What a measured `area` is, with its unit."""
    areas = data.landscape.site_table[AREA]
    text = f"`area` is each site's area in m², from its outline: {figure(areas.min())} to {figure(areas.max())}."
    if "parent" in data.landscape.site_covariates:
        text += " Where a site is cut into cells, it is the cell's."
    return assumption(f"{text} To use other values, give the sites a column `area`.")


def check_same_area(fitted: StudyData, other: StudyData) -> None:
    """Refuse to carry an effect of `area` between a column and the outlines, since the column's unit is unknown."""
    sources = {(is_measured(data), AREA in data.landscape.site_covariates) for data in (fitted, other)}
    if len(sources) > 1:
        raise InputError(
            f"{other.source}: the model depends on '{AREA}', which this study and the fitted one do not take from the "
            "same place, so its units may differ. Give both the same column, or neither, to use the sites' outlines."
        )
