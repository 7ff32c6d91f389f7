"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from fem_diffusion.errors import InputError
from fem_diffusion.readers.findings import at_rows
from fem_diffusion.readers.tables.cells import tidy, unguard
from fem_diffusion.readers.tables.grid import SAMPLE, Grid, check_size, hits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-2", "mac-roman", "cp850"),
    *("cp932", "gb18030", "cp949", "cp950", "latin-1"),
)
_SEPARATORS = ("\t", ";", ",", "|", " ")


def decode(
    content: bytes, name: str, notes: list[str], *, encoding: str | None = None, words: Iterable[str] = ()
) -> str:
    """A file's text, with every line ending in \\n.

    A file that is not Unicode is read in the code page in which most of the known `words` occur.
    """
    encoding = encoding or _unicode_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"{name}: '{encoding}' is not an encoding. Use a name such as \"cp1252\".") from None
    except ValueError as error:
        if encoding:
            raise InputError(
                f"{name}: is not valid {encoding} text ({error}). Set 'encoding' to the right one."
            ) from None
        content = content.removeprefix(codecs.BOM_UTF8)
        text = _from_mixture(content, name, notes) or _from_code_page(content, name, notes, words)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.search("[\0-\x08\ud800-\udfff]", text):
        raise InputError(f"{name}: is not a text file, or is damaged. Save it again as CSV or as an Excel workbook.")
    return re.sub("\r\r\n|\r\n?", "\n", text)


def _unicode_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even = content[:400:2]
    odd = content[1:400:2]
    if 2 * odd.count(0) > len(odd) and 4 * even.count(0) < len(even):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 4 * odd.count(0) < len(odd):
        return "utf-16-be"
    return None


def _from_mixture(content: bytes, name: str, notes: list[str]) -> str | None:
    """Text that is mostly UTF-8, with some bytes of a code page, as when files from two computers were joined."""
    text = content.decode("utf-8", "surrogateescape")
    stray, latin = (len(re.findall(letters, text)) for letters in ("[\udc80-\udcff]", "[\xc0-\u017f]"))
    if 3 * stray > len(re.findall("[^\0-\x7f]", text)) and latin < stray / 2:
        return None
    lines = [number for number, line in enumerate(text.splitlines(), 1) if re.search("[\udc80-\udcff]", line)]
    notes.append(f"{name}, {at_rows(lines)}: is not UTF-8 as the rest is, and was read as cp1252. Check its accents.")
    return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text)


def _from_code_page(content: bytes, name: str, notes: list[str], words: Iterable[str]) -> str:
    accented = [word.casefold() for word in words if not word.isascii()][:200]
    best = -1
    text = ""
    chosen = ""
    for page in _CODE_PAGES if accented else ("cp1252", "latin-1"):
        try:
            candidate = content.decode(page)
        except UnicodeError:
            continue
        start = candidate[:200_000].casefold()
        if (score := sum(word in start for word in accented)) > best:
            best = score
            text = candidate
            chosen = page
    example = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", text[max(0, _first_accent(text) - 20) :])
    notes.append(
        f"{name}: is not UTF-8, and was read as {chosen}. If {example[0] if example else ''!r} is misspelt, "
        "set 'encoding' beside the file's name."
    )
    return text


def _first_accent(text: str) -> int:
    found = re.search(r"[^\0-\x7f]", text)
    return found.start() if found else 0


def read_delimited(text: str, name: str, *, separator: str | None, expected: frozenset[str]) -> Grid:
    """The rows of delimited text."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() :]
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text[:200], re.IGNORECASE):
        raise InputError(f"{name}: is a web page or XML, not a table. Open it in a spreadsheet and save it as CSV.")
    check_size(name, text.count("\n") - 1, 1)
    grid = Grid(name, separator or _separator(text, expected))
    reader = _reader(text, grid.separator or ",", strict=True)
    known: dict[str, str] = _Cleaned()
    line = 1
    folded = []
    try:
        for cells in reader:
            grid.add(line, tuple(map(known.__getitem__, cells)))
            if reader.line_num > line:
                folded.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, row {line}: a cell's quotation marks do not pair up, or the cell is far too long ({error}). "
            'Close the quotation, and write a quotation mark inside it as "".'
        ) from None
    if folded:
        grid.notes.append(
            f"{name}, {at_rows(folded)}: a quoted cell runs over several lines, which were read as one row. "
            "If they are separate rows, remove the stray quotation marks."
        )
    return grid


class _Cleaned(dict[str, str]):
    """Cleans each distinct cell once, so that equal cells also share their memory."""

    def __missing__(self, cell: str) -> str:
        self[cell] = unguard(cell)
        return self[cell]


def _reader(text: str, separator: str, *, strict: bool) -> "csv._reader":  # type: ignore[name-defined]
    if '" ' in text and separator != " ":
        text = re.sub(rf'" ++(?={re.escape(separator)}|\n|$)', '"', text)
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    comments_without_quotes = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    return csv.reader(comments_without_quotes, delimiter=separator, skipinitialspace=True, strict=strict)


def _separator(text: str, expected: frozenset[str]) -> str:
    """The separator that reveals most expected names, or else the first that splits the lines evenly."""
    start = text.lstrip()[:1_000_000]
    scores = {}
    for separator in _SEPARATORS:
        try:
            rows = list(islice((row for row in _reader(start, separator, strict=False) if any(row)), SAMPLE))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if widths:
            names = max(hits(map(tidy, row), expected) for row in rows if len(row) > 1)
            share = widths.most_common(1)[0][1] / len(rows)
            split = widths.total() / len(rows)
            usable = split >= 0.5 or (names >= 2 and separator != " ")
            scores[separator] = (usable, usable and separator != " ", min(names, 2), share > 0.7, round(split, 1))
    best = max(scores, key=scores.__getitem__, default=",")
    return best if best in scores and scores[best][0] else ","
