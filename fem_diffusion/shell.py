"""Commands for users to paste, quoted so that their shell keeps every word as text."""

import os
import re
import shlex
from collections.abc import Iterable

_BARE_ON_WINDOWS = re.compile(r"[\w./\\:=+-]+")
_LIVE_IN_DOUBLE_QUOTES = re.compile('[$`%!"“”„]|\\\\$')
"""What cmd or PowerShell acts on even between double quotes."""


def for_posix(words: Iterable[str]) -> str:
    """For sh, bash and zsh."""
    return shlex.join(words)


def for_powershell(words: Iterable[str]) -> str:
    """For PowerShell, which also takes curly quotes for quotes."""
    return " ".join(word if _is_bare(word) else "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'" for word in words)


def for_cmd(words: Iterable[str]) -> str:
    """For the Command Prompt of Windows."""
    return " ".join(word if _is_bare(word) else _quoted_for_cmd(word) for word in words)


def _is_bare(word: str) -> bool:
    # PowerShell cuts a word such as -a.b at its dot.
    return bool(_BARE_ON_WINDOWS.fullmatch(word)) and not (word.startswith("-") and re.search("[.:]", word))


def _quoted_for_cmd(word: str) -> str:
    """Each percent sign stands outside the quotes, so that what lies between two is no variable's name.

    Backslashes before a quote must be doubled.
    """
    pieces = (re.sub(r'(\\+)(?="|$)', r"\1\1", piece).replace('"', '""') for piece in word.split("%"))
    return "%".join(f'"{piece}"' if piece else "" for piece in pieces) or '""'


def command_lines(words: Iterable[object], *, windows: bool = os.name == "nt") -> str:
    """A command for this system's shells. On Windows it takes two lines if no one spelling suits both of them."""
    texts = [str(word) for word in words]
    if not windows:
        return for_posix(texts)
    if not any(map(_LIVE_IN_DOUBLE_QUOTES.search, texts)):
        return for_cmd(texts)
    return f"\n  in PowerShell:  {for_powershell(texts)}\n  in cmd:  {for_cmd(texts)}"


def as_argument(path: str | os.PathLike[str]) -> str:
    """A path that no command will take for an option."""
    text = os.fspath(path)
    return os.path.join(os.curdir, text) if text.startswith("-") else text
