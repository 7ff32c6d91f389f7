"""The bundled example studies, all simulated."""

from pathlib import Path

from fem_diffusion.errors import InputError, suggest


def _root() -> Path:
    """`meshes` lies inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"


def names() -> list[str]:
    return sorted(study.parent.name for study in _root().glob("*/study.toml"))


def folder(name: str) -> Path:
    if name not in names():
        raise InputError(f"There is no example '{name}'. {suggest(name, names())}")
    return _root() / name
