"""From a study file, or the same keys in memory, to checked study data."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError
from fem_diffusion.readers.field.spec import DataSpec, read_spec
from fem_diffusion.readers.findings import Findings
from fem_diffusion.readers.formula_columns import respell, sort_notes
from fem_diffusion.readers.jointfile import build_joint
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.maps.along import with_places_along
from fem_diffusion.readers.maps.landscape import read_landscape
from fem_diffusion.readers.maps.tracks import with_tracks
from fem_diffusion.readers.paths import local_file
from fem_diffusion.readers.programs.detect import names_no_places, read_trap_sites
from fem_diffusion.readers.records import read_records
from fem_diffusion.readers.settings import read_models, read_numerics, read_priors
from fem_diffusion.readers.tables.text import decode
from fem_diffusion.study.data import Model, StudyData

_TABLES = ("landscape", "data", "models", "mesh", "priors")


def load_study(path: str | os.PathLike[str]) -> StudyData:
    """Read a study file and everything that it names. A folder stands for the study.toml in it."""
    file = _file(path)
    found = Findings()
    tables = _parse(file, found)
    if "parts" in tables:
        return build_joint(tables, file.parent, str(file), found, _load_part)
    return _build(tables, file.parent, str(file), found)


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path) / "study.toml" if os.path.isdir(path) else path
    return local_file(path, Path("."), max_bytes=limits.STUDY_FILE_BYTES)


def _load_part(path: Path, models: dict[str, Model]) -> StudyData:
    file = _file(path)
    found = Findings()
    tables = _parse(file, found)
    if "parts" in tables:
        raise InputError(f"{file}: is itself a joint study. List its parts instead.")
    return _build(tables | {"models": models}, file.parent, str(file), found)


def joint_study(tables: Mapping[str, Any]) -> StudyData:
    """A joint study from its file's tables, in which any part may be a study in memory."""
    return build_joint(tables, Path("."), "the study", Findings(), _load_part)


def build_study(
    landscape: Mapping[str, Any] | None,
    data: Mapping[str, Any] | None = None,
    *,
    models: Mapping[str, Any] | None = None,
    mesh: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] = Path("."),
    source: str = "the study",
) -> StudyData:
    """Build a study from the study file's tables, in which any file may be an object in memory."""
    tables = {"landscape": landscape, "data": data, "models": models, "mesh": mesh, "priors": priors}
    return _build(tables, Path(folder), source, Findings())


def _parse(file: Path, found: Findings) -> dict[str, Any]:
    text = unicodedata.normalize("NFC", decode(file.read_bytes(), str(file), found.notes))  # as tables' cells are
    text = re.sub(
        r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')|\xa0""", lambda part: part[1] or " ", text
    )  # pasted from a page
    _refuse_backslashes(text, file)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
        mend = 'Each line is [table] or key = value, with text in "quotes" and each { table } on one line.'
        if file.suffix.lower() != ".toml":
            mend = "Give the study file; `fem-diffusion init` writes one from your maps and tables."
        elif "\\" in line:
            mend = "Write paths with / in place of \\."
        elif re.search("[“”‘’„]", line):
            mend = 'Use straight quotes (").'
        raise InputError(f"{file}: is not a valid study file: {error!s:.200}{line and f': {line}'}. {mend}") from None


def _refuse_backslashes(text: str, file: Path) -> None:
    """Stop at a Windows path in which TOML would read a backslash and a letter as a line break, a tab or the like."""
    for part in re.finditer(r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*""", text):
        escapes = set(re.findall(r"\\(.)", part[0])) - set('\\"u')
        if part[0].startswith('"') and escapes and re.search(r'\.[A-Za-z]\w{1,7}"$', part[0]):
            line = text.count("\n", 0, part.start()) + 1
            raise InputError(
                f"{file}, line {line}: in {part[0]:.200}, a backslash does not part folders, as it does in Windows. "
                f"Write paths with / in place of \\: {part[0].replace(chr(92), '/'):.200}."
            )


def _build(tables: Mapping[str, Any], folder: Path, source: str, found: Findings) -> StudyData:
    tables = with_tracks(tables, folder, source, found)
    tables = with_places_along(tables, folder, source, found)
    study = Keys(tables, _TABLES, path="", source=source, problems=found.problems)
    spec = read_spec(study)
    landscape = traps = None
    with found.collecting():
        keys = dict(study.table("landscape", None).values) or _closed_site(spec, folder, source, found)
        if "sites" in keys:
            keys["sites"], traps = read_trap_sites(keys["sites"], folder, source, found)
        landscape = read_landscape(keys, folder=folder, source=source, notes=found.notes)
    records, landscape = read_records(spec, landscape, traps, folder, found)
    with found.collecting():
        models = read_models(study, folder, records and records.individuals)
        numerics = read_numerics(study, folder)
        priors = read_priors(study)
    found.raise_problems()
    assert landscape is not None and records is not None
    landscape, records = respell(landscape, records, models, found.notes)
    notes, column_notes = sort_notes(found, landscape, keys.get("sites"), models)
    return StudyData(landscape, records, models, numerics, priors, notes, source, column_notes=column_notes)


def _closed_site(spec: DataSpec, folder: Path, source: str, found: Findings) -> dict[str, Any]:
    """The landscape of a file of MARK or openCR that comes without one."""
    captures = next(iter(spec.sources.get("captures", [])), None)
    if captures is None or not names_no_places(captures, folder):
        raise InputError(f'{source}: has no [landscape]. Add one, with at least sites = "FILE".')
    found.assume(
        "There is no map, so all animals share one closed site, and the model is Cormack-Jolly-Seber's. "
        "D and k have no effect there: fix D at any number."
    )
    square = shapely.box(0, 0, 1000, 1000)
    return {"habitats": {"site": square}, "sites": {"site": square}}
