"""Printing where the encoding lacks some characters, as in a file or pipe on Windows."""

import codecs
import sys

_HANDLER = "fem-diffusion"
_PLAIN = {
    "²": "^2",
    "³": "^3",
    "·": "*",
    "×": "x",
    "±": "+/-",
    "−": "-",
    "–": "-",
    "—": "-",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
    "α": "alpha",
    "β": "beta",
    "Δ": "delta ",
    "λ": "lambda",
    "μ": "mu",
    "ρ": "rho",
    "σ": "sigma",
    "χ": "chi",
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Symbols in plain letters. Any other character becomes its code, so that names which differ still do."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    plain = "".join(_PLAIN.get(character, character) for character in lacking)
    return plain.encode("ascii", "backslashreplace").decode(), error.end


def print_anything() -> None:
    """Have standard output and standard error take every character from now on."""
    codecs.register_error(_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)
