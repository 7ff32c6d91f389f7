"""The names under which columns are recognised, in maps and tables alike."""

import re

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


def is_degrees(title: str) -> bool:
    """Whether a column's name says that it holds longitudes or latitudes."""
    return fold(title).removeprefix("decimal").startswith(("lon", "lng", "lat")) or "longitude" in fold(title)


def words_of(title: str) -> list[str]:
    """The words of a column's name, in small letters: "trapID" and "Trap id 2" both give trap and id."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
