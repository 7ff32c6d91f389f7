"""Limits on the size of the input. All lie well above real use; past one, the work stops with a message.

Each docstring says what is counted, and is the limit's line in the manual.
"""

from fem_diffusion.errors import InputError

FILE_BYTES = 2_000_000_000
"""Bytes in any file that a study names."""
STUDY_FILE_BYTES = 1_000_000
"""Bytes in a study file."""
MODELS = 1_000
"""Models in a study."""

TABLE_BYTES = 200_000_000
"""Bytes in a table's file, or in a workbook once unpacked."""
TABLE_ROWS = 2_000_000
"""Rows in a table."""
TABLE_COLUMNS = 10_000
"""Columns in a table."""
TABLE_CELLS = 30_000_000
"""Cells in a table."""
COVARIATES = 500
"""Covariates in a table."""
STACKED_FILES = 1_000
"""Files stacked into one table."""
SITES = 20_000
"""Sites."""
SEARCHES = 5_000_000
"""Searches, each of one site at one time."""
SEARCH_TIMES = 20_000
"""Distinct times of the searches."""
TIME_SPAN = 40_000
"""Days, or the tables' own units of time, from the first search to the last."""
BATCH_ANIMALS = 3_000_000
"""Animals in all the batches of a study."""

MAP_BYTES = 200_000_000
"""Bytes in a map that is read whole."""
UNPACKED_BYTES = 1_000_000_000
"""Bytes taken out of a zipped map."""
FEATURES = 200_000
"""Features in a layer."""
VERTICES = 1_000_000
"""Vertices in a layer, and in all layers together after cropping."""
RASTER_CELLS = 25_000_000
"""Cells of a raster."""
HABITATS = 200
"""Habitats."""
CLASSES = 5_000
"""Classes in a raster, before they are merged."""
CROSSINGS = 200_000
"""Crossings of the map's outlines."""
DISC_OVERLAPS = 100_000
"""Overlaps between the discs round points."""
SPAN = 2_000_000
"""Metres from corner to corner of the map."""

CENSUS_SITES = 2_000
"""Sites in a census of dispersal or synchrony."""
CENSUS_TIMES = 1_000_000
"""Censuses in a series, gaps included."""
CENSUS_GAPS = 4_000
"""Missing counts in a state-space fit, whose time grows as their cube."""
CENSUS_REPLICATES = 1_000_000
"""Replicates of a census method."""
RICKER_PATCHES = 10_000
"""Patches in a Ricker model."""
RICKER_SIZES = 200_000_000
"""Population sizes that a Ricker model records: runs times generations times patches."""


def check(count: float, limit: int, *, where: str, what: str, mend: str) -> None:
    """Refuse `count` of `what` if that is more than `limit`."""
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {what} is over the limit of {limit:,}. {mend}")


def check_map(count: float, limit: int, *, where: str, what: str) -> None:
    """As `check`, for a map that would be small enough if it were cropped."""
    mend = "Set 'margin' under [landscape] to use only the ground round the sites, or clip and simplify the map in GIS."
    check(count, limit, where=where, what=what, mend=mend)
