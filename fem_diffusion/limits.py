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


def check(count: float, limit: int, *, where: str, what: str, mend: str) -> None:
    """Refuse `count` of `what` if that is more than `limit`."""
    if count > limit:
        raise InputError(f"{where}: {count:,.0f} {what} is over the limit of {limit:,}. {mend}")
