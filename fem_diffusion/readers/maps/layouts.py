"""Studies with no map of their sites: the keys that describe them, turned into those of a drawn map."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import distances, radial, sections, streams, systems
from fem_diffusion.readers.maps.layers import Source, table_without_places
from fem_diffusion.readers.maps.options import SITE_KEYS, habitat_entries, is_table, read_system
from fem_diffusion.readers.tables import TABLE_KEYS, Table


def lay_out(spec: Mapping[str, Any], folder: Path, source: str, found: Findings) -> Mapping[str, Any]:
    """The `[landscape]` table, with a stream, its sections or a table of distances drawn as shapes."""
    if not isinstance(spec, Mapping):
        return spec
    keys = _site_keys(spec, source, found)
    if "distance" in keys.values:
        placed = radial.place_sites(Source(keys, folder))
        return _with_placed_sites(spec, placed, keys, radial.KEYS, "by their distances from one point")
    table = _site_table(spec, keys, folder)
    if table is not None and distances.is_distances(table):
        placed = distances.place_sites(table, keys)
        return _with_placed_sites(spec, placed, keys, distances.KEYS, "by their distances alone")
    stream = _draw_stream(spec, table, keys, folder, found)
    return spec if stream is None else _with_stream(spec, stream, keys, found)


def stream_of(spec: Mapping[str, Any], folder: Path, source: str, found: Findings) -> streams.Stream | None:
    """The stream that a `[landscape]` table describes, if it has one."""
    keys = _site_keys(spec, source, found)
    return _draw_stream(spec, _site_table(spec, keys, folder), keys, folder, found)


def _site_keys(spec: Mapping[str, Any], source: str, found: Findings) -> Keys:
    given = spec.get("sites")
    entry = given if is_table(given, SITE_KEYS) else {"file": given}
    return Keys(entry, None, path="landscape.sites", source=source, problems=found.problems)


def _stream_keys(spec: Mapping[str, Any], source: str, found: Findings) -> Keys:
    given = spec.get("stream", {})
    entry = given if is_table(given, streams.KEYS) else {"file": given}
    return Keys(entry, streams.KEYS, path="landscape.stream", source=source, problems=found.problems)


def _names_section_columns(site_keys: Keys) -> bool:
    return not site_keys.values.keys().isdisjoint(("from", "length"))


def _site_table(spec: Mapping[str, Any], keys: Keys, folder: Path) -> Table | None:
    """The sites' table if it has no places. That of a stream's sections may have points, which are then not used."""
    along_stream = spec.get("stream") is not None or _names_section_columns(keys)
    has_discs = not keys.values.keys().isdisjoint(("radius", "area"))
    return table_without_places(Source(keys, folder), points_too=along_stream and not has_discs)


def _without(keys: Keys, *names: str) -> dict[str, Any]:
    return {key: value for key, value in keys.values.items() if key not in (*names, *TABLE_KEYS, "column")}


def _with_placed_sites(
    spec: Mapping[str, Any], placed: Table, keys: Keys, used_keys: tuple[str, ...], how: str
) -> dict[str, Any]:
    _refuse_maps(spec, placed.name, how)
    return {**spec, "sites": _without(keys, *used_keys) | {"file": placed, "crs": systems.LOCAL}}


def _refuse_maps(spec: Mapping[str, Any], name: str, how: str) -> None:
    for key in ("habitats", "rasters"):
        if spec.get(key):
            raise InputError(
                f"{name}: places the sites {how}, so they cannot be laid on the map in 'landscape.{key}'. "
                f"Give coordinates, or remove '{key}'."
            )


def _draw_stream(
    spec: Mapping[str, Any], table: Table | None, site_keys: Keys, folder: Path, found: Findings
) -> streams.Stream | None:
    """The stream of the key `stream`, or that of a table of sections. None if there is neither."""
    has_key = spec.get("stream") is not None
    if table is not None and not (_names_section_columns(site_keys) or sections.is_sections(table, asked=has_key)):
        table = None
    if table is None and not has_key and not _names_section_columns(site_keys):
        return None
    landscape = Keys(spec, None, path="landscape", source=site_keys.source, problems=found.problems)
    keys = _stream_keys(spec, site_keys.source, found)
    if "section" in keys.values and "sites" in landscape.values:
        raise InputError(f"{keys.source}: both 'landscape.sites' and '{keys.name('section')}' give sites. Keep one.")
    if "section" not in keys.values and (unused := sorted(keys.values.keys() & {"start", "first"})):
        raise InputError(f"{keys.source}: '{keys.name(unused[0])}' goes with 'section'. Add that, or remove it.")
    is_mapped = "file" in keys.values
    listed = None if table is None else sections.read_sections(table, site_keys, named_lines=is_mapped)
    source = Source(keys, folder, read_system(keys, found), read_system(landscape, found))
    stream = streams.draw_stream(source, listed, found)
    if not is_mapped:
        _refuse_maps(spec, stream.name, "along a line that has no place")
    return stream


def _with_stream(spec: Mapping[str, Any], stream: streams.Stream, site_keys: Keys, found: Findings) -> dict[str, Any]:
    """The `[landscape]` table with the stream as a habitat on top of any others, and its sections as the sites."""
    landscape = Keys(spec, None, path="landscape", source=site_keys.source, problems=found.problems)
    drawn = {key: value for key, value in spec.items() if key != "stream"}
    if stream.sites is not None:
        drawn["sites"] = _without(site_keys, *sections.KEYS, "width") | {"file": stream.sites, "crs": stream.crs}
    habitat = _stream_keys(spec, site_keys.source, found).label("habitat") or "stream"
    others = [layer if is_table(layer, ()) else {"file": layer} for _, layer in habitat_entries(landscape)]
    shapes = {habitat: stream.ground}
    if not others and "background" not in spec:
        drawn = {"sliver": 0, "simplify": 0} | drawn
        drawn.pop("margin", None)
        if spec.get("boundary") == "absorbing":  # Animals then leave by the ends, but still not over the banks.
            shapes["banks"] = stream.banks
            drawn["barriers"] = ["banks"]
    own = [{"file": _named(stream.name, shape), "habitat": name, "crs": stream.crs} for name, shape in shapes.items()]
    return drawn | {"habitats": [*own, *others], "priority": [*(landscape.names("priority") or []), habitat]}


def _named(name: str, shape: object) -> Table:
    return Table(name, pd.DataFrame({"geometry": [shape]}, index=[1]))
