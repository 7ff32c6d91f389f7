"""The parts that a result is shown in: paragraphs, tables and lists. Each has a form as text and as HTML."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from fem_diffusion.text import blocks, bullets, columns, wrapped


@dataclass(frozen=True)
class Rows:
    """A table whose cells are already text."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    """< or > for each column."""
    title: str = ""

    def text(self) -> str:
        table = columns(self.header, self.rows, self.align)
        return f"{wrapped(self.title)}\n{table}" if self.title else table

    def html(self) -> str:
        head = self._line("th", self.header)
        body = "".join(self._line("td", row) for row in self.rows)
        return f"{_paragraph(self.title)}<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _line(self, tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if side == "<" else "right" for side in self.align)
        pairs = zip(cells, sides, strict=True)
        inner = "".join(
            f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{escape(cell)}</{tag}>' for cell, side in pairs
        )
        return f"<tr>{inner}</tr>"


@dataclass(frozen=True)
class Points:
    """A titled list, which is left out if it is empty."""

    title: str
    points: Sequence[str]

    def text(self) -> str:
        return bullets(self.title, self.points)

    def html(self) -> str:
        items = "".join(f"<li>{escape(point)}</li>" for point in self.points)
        return f"<p><strong>{escape(self.title)}</strong></p><ul>{items}</ul>" if items else ""


@dataclass(frozen=True)
class Verbatim:
    """Titled lines for the user to copy, which are never wrapped."""

    title: str
    lines: str

    def text(self) -> str:
        return f"{wrapped(self.title)}\n{self.lines}"

    def html(self) -> str:
        return f"{_paragraph(self.title)}<pre>{escape(self.lines)}</pre>"


Part = str | Rows | Points | Verbatim
"""A string is a paragraph."""


def _paragraph(text: str) -> str:
    lines = "<br>".join(map(escape, text.splitlines()))
    return f"<p>{lines}</p>" if text else ""


def as_text(parts: Iterable[Part]) -> str:
    return blocks(*(wrapped(part) if isinstance(part, str) else part.text() for part in parts))


def as_html(parts: Iterable[Part]) -> str:
    """The classes keep a notebook from reading a user's dollar signs as mathematics."""
    inner = "".join(_paragraph(part) if isinstance(part, str) else part.html() for part in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
