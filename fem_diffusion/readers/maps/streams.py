"""`landscape.stream`: a line or network with a width as the habitat, and sections along it as the sites."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.geometry import planar, strips
from fem_diffusion.geometry.planar import Floats, Shapes
from fem_diffusion.notes import assumption
from fem_diffusion.readers.findings import Findings, quoted
from fem_diffusion.readers.keys import Keys, is_number
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.maps.layers import LAYER_KEYS, Source, read_layer
from fem_diffusion.readers.maps.lines import Frame, in_metres
from fem_diffusion.readers.maps.placing import metres
from fem_diffusion.readers.maps.sections import Sections, metres_in
from fem_diffusion.readers.tables import Table
from fem_diffusion.text import counted

KEYS = (*LAYER_KEYS, "habitat", "section", "length", "start", "first", "beyond")
_SHORT_LINE = 0.02
"""A section may reach past the end of its line by this share of the line, as a tape does along a drawn one."""


@dataclass(frozen=True, eq=False)
class Stream:
    """A stream drawn in the system `crs`."""

    name: str
    ground: BaseGeometry
    banks: BaseGeometry
    sites: Table | None
    """The sections with their outlines, if it has any."""
    crs: str
    lines: Shapes
    """Its middle lines, in the true metres of `frame`."""
    frame: Frame
    start: float = 0.0
    """The metres along the stream at which its line begins."""


def draw_stream(source: Source, sections: Sections | None, found: Findings) -> Stream:
    """The stream along the lines of a file, or else a straight one."""
    if "file" in source.keys.values:
        return _along_lines(source, sections, found)
    return _straight(source, sections, found)


def _straight(source: Source, sections: Sections | None, found: Findings) -> Stream:
    """Sections from west to east. Only their lengths and widths matter in a narrow strip, and not its course."""
    keys = source.keys
    if sections is None:
        length = keys.size("length")
        if length is None or "section" not in keys.values:
            raise InputError(
                f"{keys.source}: '{keys.path}' needs a 'file' of lines; or its 'length' and that of a 'section'; or "
                "a table of sections as the sites."
            )
        sections = _numbered(keys, np.array([""], dtype=object), np.array([length]))
    name = sections.table.name
    spans = sections.spans
    if len(set(sections.lines)) > 1:
        raise InputError(f"{name}: its sections lie on several lines. Give those as the 'file' of '{keys.path}'.")
    width = keys.size("width")
    widths = sections.widths if width is None else np.full(len(spans), width)
    if widths is None:
        raise InputError(
            f"{name}: holds sections of a stream or verge, but not its width. Add a column 'width', or under "
            "[landscape] set stream = { width = METRES }."
        )
    beyond = keys.size("beyond", zero=True) or 0.0
    ground = _strip(spans, widths, beyond)
    outlines = shapely.box(spans[:, 0], -widths / 2, spans[:, 1], widths / 2)
    across = " to ".join(dict.fromkeys(f"{side:g}" for side in (widths.min(), widths.max())))
    text = (
        f"{name}: its {counted(len(spans), 'section')} lie along one straight strip, {metres(np.ptp(spans))} by "
        f"{across} m, which runs from west to east. {_ends(keys, beyond)}"
    )
    found.notes.append(text if "beyond" in keys.values else assumption(text))
    west, _, east, _ = ground.bounds
    banks = shapely.box(west, -widths.max(), east, widths.max()).difference(ground)
    middle = planar.as_array([shapely.LineString([(west, 0), (east, 0)])])
    frame = Frame(systems.LOCAL, None)
    return Stream(name, ground, banks, _with_outlines(sections, outlines), systems.LOCAL, middle, frame, west)


def _strip(spans: Floats, widths: Floats, beyond: float) -> BaseGeometry:
    """The ground along the x axis, as wide as each section, which goes on for `beyond` metres past both ends."""
    order = np.argsort(spans[:, 0])
    x = np.concatenate([[spans.min() - beyond], spans[order].ravel(), [spans.max() + beyond]])
    half_widths = np.pad(np.repeat(widths[order], 2) / 2, 1, mode="edge")
    north_bank = np.column_stack([x, half_widths])
    south_bank = north_bank * [1, -1]
    return shapely.remove_repeated_points(shapely.Polygon(np.vstack([south_bank, north_bank[::-1]])))


def _ends(keys: Keys, beyond: float) -> str:
    if beyond:
        return f"It goes on unsearched for {metres(beyond)} beyond each end."
    if "beyond" in keys.values:
        return "It stops at its two ends."
    return (
        "It is assumed to stop at its two ends, so animals that go beyond them count as dead. If it goes on, set "
        "stream = { beyond = METRES } under [landscape], farther than most animals travel."
    )


def _along_lines(source: Source, sections: Sections | None, found: Findings) -> Stream:
    keys = source.keys
    for key in ("length", "start", "beyond"):
        if key in keys.values:
            raise InputError(f"{keys.source}: '{keys.name(key)}' is for a stream with no file. Draw the line longer.")
    name, names, lines, widths, frame = _read_lines(source, sections, found)
    touching = shapely.area(strips.widen(lines, widths)) < (shapely.length(lines) - widths / 2) * widths
    if touching.any():
        text = (
            f"{name}: {counted(int(touching.sum()), 'line')} crosses itself, or turns back to within its own width, "
            "so animals can take a short cut there. If they cannot, redraw it or lower 'width'."
        )
        found.notes.append(assumption(text))
    grounds = strips.network(lines, widths)
    ground = planar.areal(shapely.union_all(grounds))
    if sections is None and "section" in keys.values:
        sections = _numbered(keys, names, shapely.length(lines))
    sites = None
    if sections is not None:
        sites = _with_outlines(sections, frame.back(_outlines(sections, name, names, lines, grounds, widths)))
        found.notes.append(
            f"{name}: the sections are measured from the first point of {'each' if len(lines) > 1 else 'its'} line. "
            "It stops where the lines do, so draw them on beyond the sections, farther than most animals travel."
        )
    ground, banks = frame.back(planar.as_array([ground, strips.banks(lines, widths, ground)]))
    return Stream(name, ground, banks, sites, frame.own, lines, frame)


def _read_lines(
    source: Source, sections: Sections | None, found: Findings
) -> tuple[str, np.ndarray, Shapes, Floats, Frame]:
    """The file's name; the name, course and width of each of its lines; and their system."""
    layer = read_layer(source, "stream")
    keys = source.keys
    (shapes,), frame = in_metres([layer], source.default, found)
    table = layer.table
    given = keys.values.get("width")
    if isinstance(given, str) or (given is None and table.find("width")):
        widths = metres_in(table, table.column(given or "width", mend="Correct 'width'."))
    elif given is None and sections is not None and sections.widths is not None:
        widths = np.full(len(shapes), np.average(sections.widths, weights=np.ptp(sections.spans, axis=1)))
        found.notes.append(f"{layer.name}: was given the mean width of the sections, {widths[0]:.3g} m, throughout.")
    else:
        widths = np.full(len(shapes), keys.size("width") or np.nan)
    if (wrong := ~(widths > 1e-3)).any():
        raise InputError(f"{layer.where(wrong)}: has no width above 0. Set width = METRES beside the file's name.")
    named = keys.label("column")
    column = table.column(named, mend="Correct 'column'.") if named else table.find("line", "stream", "branch", "name")
    labels = table.frame[column].to_numpy() if column else np.full(len(shapes), "", dtype=object)
    rows = []
    for label, width in dict.fromkeys(zip(labels, widths, strict=True)):
        parts = shapely.multilinestrings(shapely.get_parts(shapes[(labels == label) & (widths == width)]))
        courses = list(shapely.get_parts(shapely.line_merge(parts, directed=True)))
        if len(courses) > 1 and (whole := shapely.line_merge(parts)).geom_type == "LineString":
            courses = [whole]
        rows += [(label, course, width) for course in courses]
    names, lines, sizes = zip(*rows, strict=True)
    found.notes.extend(table.notes)
    return layer.name, np.array(names, dtype=object), planar.as_array(lines), np.array(sizes), frame


def _numbered(keys: Keys, names: np.ndarray, lengths: Floats) -> Sections:
    """Sections of one length along each line. A rest of under half that joins the last."""
    step = keys.size("section") or np.inf
    counts = np.maximum(np.round(lengths / step), 1).astype(int)
    limits.check(counts.sum(), limits.SITES, where=keys.source, what="sections", mend="Raise 'section'.")
    if len(set(names)) < len(names) or (len(names) > 1 and "" in names):
        raise InputError(
            f"{keys.source}: to number sections along '{keys.path}', each of its {len(names)} lines needs a name of "
            "its own and one width. Name their column with 'column'."
        )
    prefix, first = _first_number(keys)
    if not is_number(keys.values.get("start", 0)):
        keys.refuse("start", "a number of metres")
    ids = []
    spans = []
    for name, count, length in zip(names, counts, lengths, strict=True):
        ends = keys.values.get("start", 0) + np.append(step * np.arange(count), length)
        line = f"{name}-" if len(names) > 1 else ""
        ids += [f"{line}{prefix}{first + number}" for number in range(count)]
        spans.append(np.column_stack([ends[:-1], ends[1:]]))
    frame = pd.DataFrame({"site": ids}, index=range(1, len(ids) + 1), dtype=object)
    return Sections(Table(keys.path, frame), np.vstack(spans), None, np.repeat(names, counts))


def _first_number(keys: Keys) -> tuple[str, int]:
    """The letters and the number of the first section's id, as in 0, 101 or "S1"."""
    parts = split_number(keys.label("first") or "1")
    if parts is None:
        keys.refuse("first", 'the id of the first section, which ends in a number, such as 0 or "S1"')
    return parts or ("", 1)


def split_number(label: str) -> tuple[str, int] | None:
    """What comes before the whole number that ends a label, and that number; None if there is none."""
    parts = re.fullmatch(r"(\D*?)(-?\d{1,9})" if label.startswith("-") else r"(\D*)(\d{1,9})", label, re.ASCII)
    return (parts[1], int(parts[2])) if parts else None


def _outlines(
    sections: Sections, name: str, names: np.ndarray, lines: Shapes, grounds: Shapes, widths: Floats
) -> Shapes:
    table = sections.table
    outlines = np.full(len(sections.spans), None)
    for label in dict.fromkeys(sections.lines):
        rows = sections.lines == label
        matching = [0] if len(lines) == 1 and len(set(sections.lines)) == 1 else np.flatnonzero(names == label)
        if len(matching) != 1:
            choices = suggest(label, filter(None, dict.fromkeys(names))) if label and not len(matching) else ""
            raise InputError(
                f"{table.where(table.frame.index[rows])}: does not name one unbroken line of {name}, which has "
                f"{len(lines)} ({listing(names, 5)}). Give each line a name of its own and one width, and the table "
                f"a column 'line' with those names. {choices}".rstrip()
            )
        line = lines[matching[0]]
        spans = sections.spans[rows]
        if (past := (spans[:, 0] < 0) | (spans[:, 1] > (1 + _SHORT_LINE) * line.length)).any():
            raise InputError(
                f"{table.where(table.frame.index[rows][past])}: lies beyond the ends of its line in {name}, which is "
                f"{metres(line.length)} long. Measure from the line's first point, in metres or with 'unit'."
            )
        outlines[rows] = strips.sections(line, grounds[matching[0]], widths[matching[0]], spans)
    if (lost := ~(shapely.area(outlines) > 0)).any():
        raise InputError(
            f"{table.name}: the section {quoted(table.frame['site'][lost])} has no ground of its own in {name}. "
            "It lies within a junction or a tight turn: join it to the next."
        )
    return outlines


def _with_outlines(sections: Sections, outlines: Any) -> Table:
    return replace(sections.table, frame=sections.table.frame.assign(geometry=outlines))
