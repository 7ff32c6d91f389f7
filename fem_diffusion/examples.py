"""The bundled example studies, all simulated."""

from pathlib import Path

from fem_diffusion.errors import InputError, suggest


def _root() -> Path:
    """`meshes` lies inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / "meshes" if (package / "meshes").is_dir() else package.parent / "meshes"


def names() -> list[str]:
    return sorted(study.parent.name for study in _root().glob("*/study.toml"))


def folder(name: str, *, raw: bool = False) -> Path:
    """An example's folder. With `raw`, also of one that has no study file yet."""
    known = sorted(path.name for path in _root().iterdir() if path.is_dir() and path.name[0] != "_") if raw else names()
    if name not in known:
        raise InputError(f"There is no example '{name}'. {suggest(name, known)}")
    return _root() / name
