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
    "start": "start start_time start_date date_start opened open date_opened opened_on set date_set set_date set_on "
    "deployed date_deployed deploy_date deployment_start setup setup_date from date_from from_date begin first_day "
    "first_date time_set set_time time_opened open_time time_start",
    "end": "end end_time end_date date_end closed close date_closed emptied date_emptied checked date_checked "
    "check_date collected date_collected collection_date retrieved date_retrieved retrieval_date deployment_end to "
    "date_to to_date until stop last_day last_date time_checked check_time time_closed close_time time_end",
    "duration": "duration days_open nights_open nights trap_nights trap_days",
    "batch": "batch batch_id colour color dye dust mark cohort release release_id",
    "count": "count n number n_released number_released released n_caught number_caught caught catch total",
}
ALIASES = {role: names.split() for role, names in _NAMES.items()}
"""By role, best first."""
LENGTH_UNITS = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048}
AREA_UNITS = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acres": 4046.8564224}
_UNIT_WORDS = {"feet": "ft", "sqm": "m2", "sqkm": "km2", "hectare": "ha", "hectares": "ha", "acre": "acres"}
_TIME_UNITS = {
    "second": "second seconds sec s",
    "minute": "minute minutes min",
    "hour": "hour hours hr hrs h",
    "day": "day days d doy",
    "night": "night nights",
    "week": "week weeks wk",
    "month": "month months",
    "year": "year years yr",
}


def time_unit_of(title: str) -> str | None:
    """The unit of time that a column's name gives, as in "time (h)". Of two, as in "Day of year", the shorter."""
    words = re.findall(r"[^\W\d_]+", title.casefold())
    words = [word for word in words if len(word) > 1 and word != "time"] or words  # "day(s)" is not in seconds
    return next((unit for unit, spellings in _TIME_UNITS.items() if set(words) & set(spellings.split())), None)


def is_degrees(title: str) -> bool:
    """Whether a column's name says that it holds longitudes or latitudes."""
    return fold(title).removeprefix("decimal").startswith(("lon", "lng", "lat")) or "longitude" in fold(title)


def unit_of(title: str) -> str | None:
    """The unit of length or area that ends a column's name, as in "area_ha" or "Radius (km)"."""
    last = ["", *re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", title).casefold().replace("^", ""))][-1]
    return _UNIT_WORDS.get(last, last if last in LENGTH_UNITS or last in AREA_UNITS else None)


def words_of(title: str) -> list[str]:
    """The words of a column's name, in small letters: "trapID" and "Trap id 2" both give trap and id."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
