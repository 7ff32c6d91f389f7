"""Writing study data as a complete study, which loads back to the same data."""

import csv
import io
import json
import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import shapely

from fem_diffusion.errors import InputError, listing
from fem_diffusion.files import atomic
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.aliases import ALIASES
from fem_diffusion.readers.field.flags import reads_as_flag
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.field.placeholders import plain_placeholders
from fem_diffusion.readers.field.spec import ROLES
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.tables.cells import as_text, fold, is_numeral
from fem_diffusion.study.data import Model, Numerics, StudyData
from fem_diffusion.study.landscape import Landscape
from fem_diffusion.study.parts import part_study
from fem_diffusion.study.raster import Raster
from fem_diffusion.study.records import Records
from fem_diffusion.text import guard

_MARK = "# Written by fem-diffusion, which may replace it and the files that it names."
Files = dict[str, bytes]


def write_study(data: StudyData, folder: str | os.PathLike[str], *, comment: str = "") -> Path:
    """Write study.toml and its files into `folder`, and return the study file's path. `comment` heads it.

    Files that are already there are replaced only if this function wrote them.
    """
    files: Files = {}
    if data.parts:
        tables = {"parts": _parts(data, Path(folder), comment), "landscape": {"reference": data.landscape.reference}}
    else:
        tables = {"landscape": _landscape(data.landscape, files), "data": _data(data.records, files)}
    tables |= {f"models.{toml.key(name)}": _changed(model, Model()) for name, model in data.models.items()}
    if mesh := _mesh(data.numerics, files):
        tables["mesh"] = mesh
    if data.priors:
        tables["priors"] = data.priors
    lines = [_MARK, *map(toml.comment, comment.splitlines())]
    for title, keys in tables.items():
        lines += ["", f"[{title}]", *(toml.line(name, item) for name, item in keys.items())]
    files["study.toml"] = "\n".join([*lines, ""]).encode()
    _prepare(Path(folder), files)
    for name, content in files.items():
        with atomic(Path(folder) / name) as temporary:
            temporary.write_bytes(content)
    return Path(folder) / "study.toml"


def _parts(data: StudyData, folder: Path, comment: str) -> dict[str, Any]:
    """Write each part of a joint study into a folder of its own, and give the table that lists them."""
    names = [re.sub(r"[^\w-]", "_", part.name)[:60] for part in data.parts]
    if len(set(map(str.casefold, names))) < len(names):
        names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
    for path in (folder, *(folder / name for name in names)):
        check_folder(path)
    for number, name in enumerate(names):
        write_study(part_study(data, number), folder / name, comment=comment)
    return {
        part.name: {"file": f"{name}/study.toml", **part.keys} for part, name in zip(data.parts, names, strict=True)
    }


def check_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse, before any work, a folder that cannot be made or that holds someone's own study."""
    _prepare(Path(folder), {"study.toml": b""})


def _prepare(folder: Path, files: Files) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        study = folder / "study.toml"
        earlier = study.read_text("utf-8", errors="replace") if study.is_file() else ""
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another path.") from error
    ours = {name for name in files if earlier.startswith(_MARK) and (name == study.name or f'"{name}"' in earlier)}
    if foreign := [name for name in files if name not in ours and (folder / name).exists()]:
        raise InputError(f"{folder}: already holds {listing(foreign)}, which would be lost. Choose a new folder.")


def _changed(settings: Any, default: Any) -> dict[str, Any]:
    return {name: item for name, item in asdict(settings).items() if item != getattr(default, name)}


def _mesh(numerics: Numerics, files: Files) -> dict[str, Any]:
    keys = _changed(numerics, Numerics())
    if numerics.file is not None:
        name = f"mesh{Path(numerics.file).suffix}"
        files[name] = local_file(numerics.file, Path()).read_bytes()
        keys |= {"file": name, "refine": numerics.refine}
    return keys


def _landscape(landscape: Landscape, files: Files) -> dict[str, Any]:
    ground = dict(landscape.habitats)
    barrier = "barrier"
    keys: dict[str, Any] = {
        "habitats": "habitats.geojson",
        "sites": toml.entry({"file": "sites.geojson", "factors": _factors(landscape.site_covariates)}),
        "boundary": landscape.boundary,
        "reference": landscape.reference,
        **dict.fromkeys(("sliver", "simplify", "min_area"), 0),  # the map is clean, and must not change again
    }
    if landscape.barriers is not None and not landscape.barriers.is_empty:
        while barrier in map(str.casefold, ground):
            barrier += "_"
        ground[barrier] = landscape.barriers
        keys["barriers"] = [barrier]
    if landscape.crs is None:
        keys["crs"] = systems.LOCAL
    if len(landscape.habitat_covariates.columns):
        keys["covariates"] = landscape.habitat_covariates.to_dict()
    covariates = landscape.site_covariates.astype(object).where(landscape.site_covariates.notna(), None)
    sites = [({"site": name, **covariates.loc[name].to_dict()}, shape) for name, shape in landscape.sites.items()]
    files["habitats.geojson"] = _geojson([({"habitat": name}, shape) for name, shape in ground.items()], landscape.crs)
    files["sites.geojson"] = _geojson(sites, landscape.crs)
    for number, (name, raster) in enumerate(landscape.rasters.items(), 1):
        file = f"raster-{number}.asc"
        files[file] = _ascii_grid(raster)
        crs = landscape.crs and (systems.code(landscape.crs) or landscape.crs)
        keys.setdefault("rasters", {})[name] = toml.entry({"file": file, "crs": crs})
    return keys


def _ascii_grid(raster: Raster) -> bytes:
    rows, columns = raster.values.shape
    header = {"ncols": columns, "nrows": rows, "xllcorner": raster.west, "yllcorner": raster.north - rows * raster.cell}
    header |= {"cellsize": raster.cell, "NODATA_value": float("nan")}
    lines = [f"{key} {value}" for key, value in header.items()]
    return "\n".join([*lines, *(" ".join(map(repr, row)) for row in raster.values.tolist()), ""]).encode()


def _geojson(features: list[tuple[dict[str, Any], Any]], crs: str | None) -> bytes:
    document: dict[str, Any] = {"type": "FeatureCollection"}
    if crs is not None:
        code = systems.code(crs)
        name = f"urn:ogc:def:crs:{code.replace(':', '::')}" if code else crs
        document["crs"] = {"type": "name", "properties": {"name": name}}
    document["features"] = [
        {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(shape)}
        for properties, shape in features
    ]
    return json.dumps(document, ensure_ascii=False).encode()


def _data(records: Records, files: Files) -> dict[str, Any]:
    tables = _batch_tables(records) if records.batches else {"captures": _capture_table(records)}
    tables |= {kind: getattr(records, kind) for kind in ("searches", "traps", "activity", "encounters")}
    keys: dict[str, Any] = {}
    for kind, frame in tables.items():
        if len(frame) or (records.batches and kind == "captures"):
            files[f"{kind}.csv"] = _csv(frame, records, ["start", "end"] if kind == "traps" else ["time"])
            roles = ROLES["releases" if records.batches and kind == "captures" else kind]
            exact = "x" in records.captures and kind in ("captures", "releases")
            keys[kind] = toml.entry({"file": f"{kind}.csv", **_reading_keys(kind, roles, frame, exact=exact)})
    times = [
        records.captures.time,
        records.searches.time,
        records.activity.time,
        records.traps.start,
        records.traps.end,
    ]
    if records.origin is None:
        keys["date_format"] = "number"
        keys["time_unit"] = records.time_unit
    elif any((column % 1).any() for column in times):
        keys["time_of_day"] = "keep"
    keys["position_error"] = records.position_error
    if not records.batches:
        at_searches = records.captures[["time", "site"]].merge(records.searches[["time", "site"]])
        keys["unsearched"] = "release" if len(at_searches) < len(records.captures) and records.traps.empty else None
        keys["ids"] = "exact" if _could_be_confused(records.individuals.index) else None
    return {name: item for name, item in keys.items() if item is not None}


def _could_be_confused(ids: pd.Index) -> bool:
    """Whether reading would question the ids, unless it is told that they are exact."""
    return len(set(map(loose, ids))) < len(ids) or bool(plain_placeholders(ids))


def _capture_table(records: Records) -> pd.DataFrame:
    captures = records.captures.join(records.individuals, on="individual")
    return captures.drop(columns="released") if captures.released.all() else captures


def _batch_tables(records: Records) -> dict[str, pd.DataFrame]:
    """The catches and the releases, as counts."""
    rows = records.captures.join(records.individuals, on="individual")
    first = ~rows.individual.duplicated()
    place = ["batch", "time", "site", *(["x", "y"] if "x" in rows else [])]

    def counts(part: pd.DataFrame, titles: list[str]) -> pd.DataFrame:
        sizes = part.groupby(titles, dropna=False, sort=False).size()
        return sizes.reset_index(name="count").sort_values("time", kind="stable")

    return {
        "captures": counts(rows[~first], place if records.position_error else place[:3]),
        "releases": counts(rows[first], [*place, *records.individuals.columns.drop("batch")]),
    }


def _reading_keys(kind: str, all_roles: tuple[str, ...], frame: pd.DataFrame, *, exact: bool) -> dict[str, Any]:
    """The keys that stop a covariate from being taken for a role, or a category for a number."""
    roles = [role for role in all_roles if exact or role not in ("x", "y")]
    covariates = frame.drop(columns=roles, errors="ignore")
    confusable = {fold(name) for role in roles for name in ALIASES[role]}.intersection(map(fold, covariates))
    columns = {role: role if role in frame else "" for role in roles if confusable}
    if any(reads_as_flag(title, kind) for title in covariates):
        columns["done"] = ""
    return {"columns": columns, "factors": _factors(covariates)}


def _factors(covariates: pd.DataFrame) -> list[str]:
    """The columns of text that would not come back as they are: numerals, or levels that differ only in case."""
    levels = {title: column.dropna().unique() for title, column in covariates.items() if column.dtype.kind != "f"}
    return [
        title
        for title, names in levels.items()
        if any(is_numeral(str(name)) for name in names) or len({str(name).casefold() for name in names}) < len(names)
    ]


def _csv(frame: pd.DataFrame, records: Records, times: list[str]) -> bytes:
    for title in times:
        frame = frame.assign(**{title: frame[title].map({time: records.label(time) for time in frame[title].unique()})})
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in [frame.columns, *frame.itertuples(index=False, name=None)])
    content = text.getvalue()
    return content.encode("utf-8" if content.isascii() else "utf-8-sig")  # Excel needs the mark to show accents


def _cell(item: object) -> str:
    if isinstance(item, str):
        return guard(item)
    text = as_text(item)
    return f"{text}0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text  # 1.250 could be a thousand
