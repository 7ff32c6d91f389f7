"""Reading study files, tables, maps and other programs' files into checked study data."""

from fem_diffusion.readers.studyfile import build_study, load_study

__all__ = ["build_study", "load_study"]
