"""Writing the lines of a study file. The standard library only reads TOML."""

import json
import re
from collections.abc import Mapping
from typing import Any


def key(name: str) -> str:
    """A key, in quotes if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)


def value(item: Any) -> str:
    """Text, a number, a flag, a list or a table, on one line."""
    if isinstance(item, Mapping):
        return "{ " + ", ".join(line(name, part) for name, part in item.items()) + " }"
    if isinstance(item, list | tuple):
        return "[" + ", ".join(map(value, item)) + "]"
    return json.dumps(item.item() if hasattr(item, "item") else item, ensure_ascii=False).replace("\x7f", "\\u007f")


def line(name: object, item: Any, remark: str = "") -> str:
    """One key with its value, and a comment."""
    return f"{key(str(name))} = {value(item)}" + (f"  {comment(remark)}" if remark else "")


def columns(**roles: Any) -> str:
    """The key that gives columns their roles."""
    return line("columns", roles)


def comment(text: str) -> str:
    """A comment that stays one line whatever the text holds."""
    return "# " + "".join(letter if letter.isprintable() else " " for letter in text)


def entry(keys: Mapping[str, Any]) -> Any:
    """A file with its keys; just its name if it has none."""
    given = {name: item for name, item in keys.items() if item}
    return given if len(given) > 1 else given["file"]
