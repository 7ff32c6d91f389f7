"""Studies with no map of their sites: the keys that describe them, turned into those of a drawn map."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps import distances, sections, streams, systems
from fem_diffusion.readers.maps.layers import Source, table_without_places
from fem_diffusion.readers.maps.options import SITE_KEYS, habitat_entries, is_table, read_system
from fem_diffusion.readers.tables import TABLE_KEYS, Table


def lay_out(spec: Mapping[str, Any], folder: Path, source: str, found: Findings) -> Mapping[str, Any]:
    """The `[landscape]` table, with a stream, its sections or a table of distances drawn as shapes."""
    if not isinstance(spec, Mapping):
        return spec
    given = spec.get("sites")
    entry = given if is_table(given, SITE_KEYS) else {"file": given}
    keys = Keys(entry, None, path="landscape.sites", source=source, problems=found.problems)
    asked = spec.get("stream") is not None or bool(keys.values.keys() & {"from", "length"})
    table = table_without_places(Source(keys, folder), points_too=asked and not keys.values.keys() & {"radius", "area"})
    if table is not None and distances.is_distances(table):
        return _by_distances(spec, table, keys)
    if table is not None and not (keys.values.keys() & {"from", "length"} or sections.is_sections(table, asked=asked)):
        table = None
    return _along_stream(spec, table, keys, folder, found) if asked or table is not None else spec


def _without(keys: Keys, *names: str) -> dict[str, Any]:
    return {key: value for key, value in keys.values.items() if key not in (*names, *TABLE_KEYS, "column")}


def _by_distances(spec: Mapping[str, Any], table: Table, keys: Keys) -> dict[str, Any]:
    _refuse_maps(spec, table.name, "by their distances alone")
    placed = distances.place_sites(table, keys)
    return {**spec, "sites": _without(keys, *distances.KEYS) | {"file": placed, "crs": systems.LOCAL}}


def _refuse_maps(spec: Mapping[str, Any], name: str, how: str) -> None:
    for key in ("habitats", "rasters"):
        if spec.get(key):
            raise InputError(
                f"{name}: places the sites {how}, so they cannot be laid on the map in 'landscape.{key}'. "
                f"Give coordinates, or remove '{key}'."
            )


def _along_stream(
    spec: Mapping[str, Any], table: Table | None, site_keys: Keys, folder: Path, found: Findings
) -> dict[str, Any]:
    landscape = Keys(spec, None, path="landscape", source=site_keys.source, problems=found.problems)
    given = spec.get("stream", {})
    entry = given if is_table(given, streams.KEYS) else {"file": given}
    keys = Keys(entry, streams.KEYS, path="landscape.stream", source=site_keys.source, problems=found.problems)
    if "section" in keys.values and "sites" in landscape.values:
        raise InputError(f"{keys.source}: both 'landscape.sites' and '{keys.name('section')}' give sites. Keep one.")
    mapped = "file" in keys.values
    read = None if table is None else sections.read_sections(table, site_keys, named_lines=mapped)
    source = Source(keys, folder, read_system(keys, found), read_system(landscape, found))
    stream = streams.draw_stream(source, read, found)
    if not mapped:
        _refuse_maps(spec, stream.name, "along a line that has no place")
    drawn = {key: value for key, value in spec.items() if key != "stream"}
    if stream.sites is not None:
        drawn["sites"] = _without(site_keys, *sections.KEYS, "width") | {"file": stream.sites, "crs": stream.crs}
    habitat = keys.label("habitat") or "stream"
    others = [layer if is_table(layer, ()) else {"file": layer} for _, layer in habitat_entries(landscape)]
    layers = {habitat: stream.ground}
    if not others and "background" not in spec:
        drawn = {"sliver": 0, "simplify": 0} | drawn
        drawn.pop("margin", None)
        if spec.get("boundary") == "absorbing":  # Animals then leave by the ends, but still not over the banks.
            layers["banks"] = stream.banks
            drawn["barriers"] = ["banks"]
    own = [{"file": _named(stream.name, shape), "habitat": name, "crs": stream.crs} for name, shape in layers.items()]
    return drawn | {"habitats": [*own, *others], "priority": [*(landscape.names("priority") or []), habitat]}


def _named(name: str, shape: object) -> Table:
    return Table(name, pd.DataFrame({"geometry": [shape]}, index=[1]))
