"""The names under which columns are recognised, in maps and tables alike."""

import re
import unicodedata

from fem_diffusion.readers.tables.cells import fold

_NAMES = {
    "individual": "individual individual_id animal animal_id ind ind_id indiv mark mark_id tag tag_id ring ring_id "
    "band band_id id",
    "time": "time datetime timestamp date capture_date survey_date datum fecha day occasion doy day_of_year",
    "site": "site site_id site_name patch patch_id plot plot_id trap trap_id detector station location",
    "x": "x easting east utm_x x_coord point_x lon long lng longitude decimal_longitude",
    "y": "y northing north utm_y y_coord point_y lat latitude decimal_latitude",
    "released": "released",
    "effort": "effort",
    "activity": "activity q",
}
ALIASES = {role: names.split() for role, names in _NAMES.items()}
"""By role, best first."""
LENGTH_UNITS = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048}
AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acres": 4046.8564224}
_UNIT_WORDS = {"feet": "ft", "sqm": "m2", "sqkm": "km2", "hectare": "ha", "hectares": "ha", "acre": "acres"}


def is_degrees(title: str) -> bool:
    """Whether a column's name says that it holds longitudes or latitudes."""
    return fold(title).removeprefix("decimal").startswith(("lon", "lng", "lat")) or "longitude" in fold(title)


def unit_of(title: str) -> str | None:
    """The unit of length or area that ends a column's name, as in "area_ha" or "Radius (km)"."""
    last = ["", *re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", title).casefold().replace("^", ""))][-1]
    return _UNIT_WORDS.get(last, last if last in LENGTH_UNITS or last in AREA_UNITS else None)
