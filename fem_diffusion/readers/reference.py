"""Every key of the study file, with its meaning. The readers accept these, and the manual's reference lists them."""

from typing import NamedTuple

from fem_diffusion.study.parameters import PARAMETERS, TABLE


class Key(NamedTuple):
    """One key of the study file."""

    name: str
    meaning: str
    default: str = ""
    choices: tuple[str, ...] = ()
    """The words that it may be, where it is one of a few."""


def _rule(name: str, meaning: str, choices: str, default: str | None = None) -> Key:
    """A key that is one of some words. Unless a `default` is described, the first word is it."""
    words = tuple(choices.split())
    return Key(name, meaning, default or f'`"{words[0]}"`', words)


SECTIONS = {
    "landscape": "Under `[landscape]`",
    "map": "Beside any file of the map",
    "habitats": "Beside `habitats`",
    "sites": "Beside `sites`",
    "layouts": "Beside `sites` that have no coordinates",
    "stream": "In `stream`",
    "tracks": "In `tracks`",
    "rasters": "Beside a file of `rasters`",
    "data": "Under `[data]`: the tables",
    "times": "Under `[data]`: times",
    "rules": "Under `[data]`: awkward records",
    "table": "Beside any table",
    "field": "Beside a table of `[data]`",
    "programs": "Beside a file of secr, openCR or MARK",
    "models": "Under `[models.NAME]`",
    "mesh": "Under `[mesh]`",
}
"""Where the keys of each section stand."""

KEYS: dict[str, list[Key]] = {
    "landscape": [
        Key("sites", "The searched areas: polygons, points, distances, a stream's sections or secr's traps"),
        Key("habitats", "Polygons or a raster; a list of files; or one file for each habitat", "None"),
        Key("stream", "A line or network with a width, as the habitat"),
        Key("tracks", "Walked tracks, in place of `sites` and `searches`"),
        Key("rasters", 'Measurements of the ground by name: `{ canopy = "canopy.tif" }`'),
        _rule("boundary", "What the map's edge does to animals", "reflecting absorbing"),
        Key("covariates", 'More columns for the habitats: `cover = { meadow = "patch", forest = "matrix" }`'),
        Key("reference", "The habitat with k = 1", "That under most of the sites"),
        Key("classes", 'Each habitat with the classes that it merges; `"*"` is all others'),
        Key("barriers", "Habitats that animals never enter"),
        Key("background", "The habitat of unmapped ground", "A wall"),
        Key("margin", "Metres from the sites to the map's edge", "The whole map"),
        Key("patch", "Paints the sites on the map as this habitat"),
        Key("priority", "Habitats that win an overlap, the strongest first"),
        Key("crs", 'The coordinate system of files that state none: an EPSG code, WKT, a PROJ string or `"local"`'),
        Key("sliver", "Gaps and slivers narrower than so many metres are closed", "1"),
        Key("simplify", "Metres by which boundaries may be simplified", "By distance from the sites"),
        Key("min_area", "Specks under so many m² are removed", "By `simplify`"),
    ],
    "map": [
        Key("file", "The file"),
        Key("column", "The column of classes, ids or values. For sites, a list joins columns", "A likely one"),
        Key("crs", "The file's coordinate system, whatever it states"),
        Key("x", "The column of eastings or longitudes", "By name"),
        Key("y", "The column of northings or latitudes", "By name"),
        Key("width", "Turns lines into strips so many metres wide"),
    ],
    "habitats": [
        Key("habitat", "The whole file is this habitat. A raster's cells of 0 are then unmapped"),
        Key("classes", "As `landscape.classes`, for this file alone"),
        Key("band", "The band of a GeoTIFF", "1"),
    ],
    "sites": [
        Key("radius", "The radius of points: metres, or a column", "A column `radius`"),
        Key("area", "The area of points: m², or a column", "A column `area`"),
        Key("area_unit", 'The unit of the areas, such as `"ha"`', "The column's own, or m²"),
        Key("side", "Makes points squares of this side, facing north"),
        Key("cell", "Cuts large sites into cells about so many metres wide"),
        Key("simplify", "Metres by which the outlines may be simplified", "0"),
    ],
    "layouts": [
        Key("from", "The column of each section's start along a stream", "By name"),
        Key("to", "The column of its end", "By name"),
        Key("length", "The column of its length, if the sections are in order", "By name"),
        Key("line", "The column that names its line"),
        Key("unit", 'The unit of the sections or distances, such as `"km"`', "The column's own, or metres"),
        Key("misfit", "Metres by which a table of distances may miss its best layout", "A tenth"),
        Key("distance", "The column of each trap's distance from the release point, (0, 0)"),
        Key("bearing", "The column of its degrees from north", "Spread evenly"),
    ],
    "stream": [
        Key("width", "Metres, or a column of the lines", "The sections' own"),
        Key("section", "Numbers sections of this length along each line, in place of `sites`"),
        Key("length", "The length of a stream that has no file"),
        Key("start", "The metres along it at which the first section begins", "0"),
        Key("first", 'The first section\'s id, such as 0 or `"S1"`', "1"),
        Key("beyond", "Metres for which a stream with no file goes on past each end", "0"),
        Key("habitat", "Its name", '`"stream"`'),
    ],
    "tracks": [
        Key("file", "A file, a list or a pattern of GPX or other lines"),
        Key("width", "The whole width of the searched strip, in metres"),
        Key("column", "The column of the walks' dates", "`date`, or the file's name"),
        Key("cell", "The length of the sites into which the strips are cut", "2 to 10 widths"),
    ],
    "rasters": [
        Key("band", "The band of a GeoTIFF", "1"),
        Key("nodata", "One more value that means no data"),
        Key("fill", 'The value of ground with no data: `"nearest"` or a number', "Refused"),
        Key("west", "The western edge of an array"),
        Key("north", "Its northern edge, which is its first row"),
        Key("cell", "The width of its cells"),
    ],
    "data": [
        Key("captures", "`individual, time`, and `site` or `x, y`"),
        Key("searches", "`time, site` and optionally `effort`", '`"all"`, or none beside traps'),
        Key("traps", '`site, start, end` and optionally `effort`; or `"all"`'),
        Key("releases", "Batch marks: `batch, time, count`, and `site` or `x, y`"),
        Key("encounters", "`time, site, count` of animals caught and not marked"),
        Key("activity", "`time, activity`: the share of each day fit for movement", "1"),
        Key("covariates", "Tables of more covariates, by animal, species, site or day"),
        Key("position_error", "The standard deviation of a position in metres. The captures' `x, y` are then used"),
        Key("open_for", "How long traps are open before each check, where no table gives the starts"),
        Key("rounds", "The captures' column of survey rounds, or the pause that parts two; false if there are none"),
    ],
    "times": [
        Key("time_unit", 'The unit of times that are plain numbers, such as `"hour"`', "From a column's name"),
        Key("dayfirst", "Whether 01/06/1995 is in June. It may also stand beside one file", "From the dates"),
        Key("date_format", 'A format such as `"%y%m%d"`; `"number"`, `"excel"` or `"unix"`. Likewise', "Detected"),
        _rule("time_of_day", "Whether the hours are used", "drop keep", "Kept where the design needs them"),
        Key("day_starts", "The hour that parts two days of field work", "0, or 12 for work by night"),
        Key(
            "time_zone", 'The observer\'s zone, such as `"Europe/Helsinki"` or `"+02:00"`', "The tables', or the sun's"
        ),
    ],
    "rules": [
        _rule("repeats", "The site kept for an animal at two sites at one time", "first last error"),
        _rule("conflicts", "The value of a covariate that differs within an animal", "first commonest missing error"),
        Key("drop_missing", "Animals that lack one of these covariates are left out"),
        _rule("ids", "Ids that differ only in case, spaces or zeros are two animals or one", "exact loose", "Refused"),
        _rule("unmarked", "Rows with no id, or a placeholder for one", "error drop"),
        Key("unmarked_ids", "Ids that stand for unmarked animals, whose rows are left out"),
        _rule("unknown_sites", "Rows at sites that the map lacks", "error drop"),
        Key("snap", "Metres from a site within which a capture is moved into it", "1"),
        _rule("outside", "Captures outside every site", "error drop"),
        _rule(
            "unsearched",
            "A capture at a site not searched then (add the search, allow a first capture, or drop the capture)",
            "error add release drop release_or_drop",
        ),
        _rule("while_open", "A recapture during an opening (it waited, or the trap was emptied)", "error end split"),
        _rule("after_loss", "A capture after the animal was not released", "error drop release"),
        _rule("repeated_searches", "A search listed twice", "once sum error", "Once, if the rows are identical"),
    ],
    "table": [
        Key("sheet", "The sheet of a workbook, by name or number", "The one that fits best"),
        Key("layer", "The layer of a GIS file", "The one that fits best"),
        Key("object", 'The object in a file of R, such as `"study$captures"`', "The one that fits best"),
        Key("encoding", 'The text\'s encoding, such as `"cp1251"`', "Detected"),
        Key("separator", "The character between cells", "Detected"),
        Key("decimal", 'The decimal mark, `"."` or `","`', "Detected"),
        Key("header_row", "The row of the columns' names", "Detected"),
        Key("header", "False if there is none, so that the columns are V1, V2 and so on; or a list of their names"),
        Key("skip_rows", "Rows to leave out"),
        Key("select", 'Keeps the rows with these values: `{ species = "ino", year = [2020, 2021] }`'),
        Key("missing_values", 'More words for a missing value, such as `["n.d.", "-999"]`'),
        Key("true_values", "Cells that are right, though they lie far from the rest"),
        Key("fill_down", "Columns whose empty cells repeat the cell above"),
        Key("factors", "Columns that are categories though they hold numbers"),
        Key("ignore", "Columns that play no role and need no warning. A formula may still use them"),
    ],
    "field": [
        Key("file", "The file"),
        Key(
            "columns", 'Your column for each role. A list joins columns; `""` says that none plays the role', "By name"
        ),
        Key("format", 'The layout: `"table"`, `"long"`, `"wide"`, `"secr"` or `"mark"`', "Detected"),
        Key("constants", 'Columns with one value that the file lacks: `{ sex = "f" }`'),
        Key("crs", "The coordinate system of `x` and `y`", "That of the sites"),
        Key("every", "The time between the searches of a range, or between the checks of a trap"),
        Key("dead_values", "The words of the column `dead` that mean dead or kept", "Yes, 1, true and the like"),
        Key("by", "What a table of covariates is joined by", "The one such column that it has"),
        Key("strip", "Text to take off either end of the ids"),
        Key("pad", "Digits in an id: 3 turns `M7` into `M007`"),
        Key("prefix", "Text to put before the ids"),
        Key("suffix", "Text to put after them"),
    ],
    "programs": [
        Key("session", "secr: the session or sessions to use", "All"),
        Key("starts", "secr: the time of each session's first occasion, to follow animals across sessions"),
        Key("occasions", 'secr: their number, a table of them by session, or `"last"`', "From the usage or captures"),
        Key("groups", "MARK: the number of columns of counts, their names, or `{ covariate = [names] }`", "Detected"),
        Key("states", 'MARK: the site of each letter, as in `{ A = "north" }`'),
        Key("intervals", "The time between occasions: a number, a list, or a table by session", "1"),
        Key("covariates", "The covariates' names", "From a comment"),
    ],
    "models": [
        *(Key(name, f"{TABLE[name].meaning}: a formula or fixed values") for name in PARAMETERS),
        Key("classes", "The number of unseen classes of animal"),
        Key("share", "The formula for the classes' shares", '`"~ 1"`'),
        Key("correlation", "A tree or a correlation matrix for the groups of a random effect"),
    ],
    "mesh": [
        Key("tolerance", "The error allowed in a log-likelihood", "0.1"),
        Key("order", "1 for linear elements, 2 for quadratic", "2"),
        Key("max_edge", "The longest edge of a triangle, in metres"),
        Key("refine", "Whether the mesh is refined until the tolerance holds", "True, but for a saved mesh"),
        Key("max_triangles", "Refinement stops here, with a warning if the tolerance is not met", "200,000"),
        Key("file", "A saved mesh to use"),
    ],
}


def names(*sections: str) -> tuple[str, ...]:
    """The names of the keys in some sections."""
    return tuple(key.name for section in sections for key in KEYS[section])
