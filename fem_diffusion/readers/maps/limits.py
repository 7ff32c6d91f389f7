"""Limits on the size of maps. All lie well above real use; past one, reading stops with a message."""

from fem_diffusion import limits

TEXT_BYTES = 200_000_000
"""A GeoJSON or KML file."""
UNPACKED_BYTES = 1_000_000_000
"""What is taken out of a zip file."""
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
"""The map's diagonal, and any length in the study file, in metres."""


def check(count: float, limit: int, *, where: str, what: str) -> None:
    """Refuse a map that has more than `limit` of `what`."""
    mend = "Set 'margin' under [landscape] to use only the ground round the sites, or clip and simplify the map in GIS."
    limits.check(count, limit, where=where, what=what, mend=mend)
