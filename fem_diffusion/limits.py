"""Limits on the size of a study's input. All lie well above real use; past one, reading stops with a message."""

from fem_diffusion.errors import InputError

FILE_BYTES = 2_000_000_000
"""Any file that a study names."""
STUDY_FILE_BYTES = 1_000_000
TABLE_BYTES = 200_000_000
"""A table's file, and a workbook once unpacked."""
TABLE_ROWS = 2_000_000
TABLE_COLUMNS = 10_000
TABLE_CELLS = 30_000_000
COVARIATES = 500
"""In one table."""
SITES = 20_000
SEARCHES = 5_000_000
"""Pairs of a time and a site."""
SEARCH_TIMES = 20_000
TIME_SPAN = 40_000
"""From the first search to the last, in days or the tables' own unit."""
MODELS = 1_000
STACKED_FILES = 1_000
"""Of one table."""
BATCH_ANIMALS = 3_000_000
"""In all the batches of a study."""

MAP_BYTES = 200_000_000
"""A map that is read whole."""
UNPACKED_BYTES = 1_000_000_000
"""What is taken out of a zipped map."""
FEATURES = 200_000
VERTICES = 1_000_000
"""In one layer, and in all of them together after cropping."""
RASTER_CELLS = 25_000_000
"""Within the margin, where there is one."""
HABITATS = 200
CLASSES = 5_000
"""In a raster, before they are merged."""
CROSSINGS = 200_000
"""Pairs of edges that cross."""
DISC_OVERLAPS = 100_000
"""Pairs of discs that overlap."""
SPAN = 2_000_000
"""The map's diagonal, in metres."""


def check(count: float, limit: int, *, where: str, what: str, mend: str) -> None:
    """Refuse `count` of `what` if that is more than `limit`."""
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {what} is over the limit of {limit:,}. {mend}")


def check_map(count: float, limit: int, *, where: str, what: str) -> None:
    """As `check`, for a map that would be small enough if it were cropped."""
    mend = "Set 'margin' under [landscape] to use only the ground round the sites, or clip and simplify the map in GIS."
    check(count, limit, where=where, what=what, mend=mend)
