"""Run the manual's examples again, and write what they print and draw into its pages.

    python scripts/refresh_docs.py                    # all of them, in some minutes
    python scripts/refresh_docs.py gallery-traps      # some pages
    python scripts/refresh_docs.py --reference        # only the tables that come from the code, at once

The script docs/gallery/NAME.py becomes the page docs/gallery-NAME.md. Its docstring opens the page, its comments at
the margin are the text, and its last step prints the sentence for a paper. The comment beside a `savefig` describes
the picture. In other pages, the commands of each `console` block are run, in a folder with `meadows` and `fit.h5`.
"""

import argparse
import ast
import contextlib
import io
import itertools
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import fem_diffusion as fd
from fem_diffusion import examples

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
CONSOLE = re.compile(r"(?<=^```console\n).*?(?=^```)", re.M | re.S)
COLOURS = 128
"""In a picture's palette. Fewer make a smaller file, and bands in a map of density."""


def scripts() -> dict[str, Path]:
    """The gallery's scripts, by the name of their page."""
    return {f"gallery-{script.stem}": script for script in sorted((DOCS / "gallery").glob("*.py"))}


def transcripts() -> dict[str, Path]:
    """The pages that show commands with their output, by name."""
    pages = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    return {page.stem: page for page in pages if CONSOLE.search(page.read_text("utf-8"))}


def steps(script: Path) -> Iterator[tuple[str, str]]:
    """A script as pairs of text and the code that follows it."""
    source = script.read_text("utf-8")
    module = ast.parse(source)
    text = f"# {ast.get_docstring(module)}"
    body = source.splitlines()[module.body[0].end_lineno :]
    for is_text, lines in itertools.groupby(body, key=lambda line: line.startswith("#")):
        if is_text:
            text = "\n".join(line[2:] for line in lines)
        else:
            yield text, "\n".join(lines).strip()


def keep_picture(picture: Path, target: Path) -> None:
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    palette, ground = small.getpalette(), 3 * small.getpixel((0, 0))
    palette[ground : ground + 3] = 255, 255, 255  # it was averaged with the palest colours
    small.putpalette(palette)
    small.save(target, optimize=True)


def gallery_page(script: Path, images: Path) -> str:
    """Run a script in the current folder. Returns its page, and puts its pictures in `images`."""
    parts, names, every_step = [], {"__name__": "__main__"}, list(steps(script))
    for number, (text, code) in enumerate(every_step, 1):
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", fd.ResultWarning)  # a printed result ends with its own
            exec(compile(code, script.name, "exec"), names)
        output = printed.getvalue().rstrip()
        parts += [text, f"```python\n{code}\n```"]
        if number == len(every_step):
            parts.append(
                textwrap.fill(output, 120, initial_indent="> ", subsequent_indent="> ", break_on_hyphens=False)
            )
        elif output:
            parts.append(f"```text\n{output}\n```")
        for file, description in re.findall(r'savefig\("(.*?)"\)  # (.*)', code):
            keep_picture(Path(file), images / f"gallery-{script.stem}-{file}")
            parts.append(f"![{description}](images/gallery-{script.stem}-{file})")
    pyplot.close("all")  # pandas would draw the next page's plot into a figure that is left open
    parts.append(f"Script: [{script.name}](gallery/{script.name})")
    return "\n\n".join(parts) + "\n"


def transcript_page(page: Path, images: Path) -> str:
    """Run a page's commands in the current folder. The file NAME.png that one draws is the page's PAGE-NAME.png."""

    def rerun(block: re.Match[str]) -> str:
        shown = ""
        for command in re.findall(r"^\$ (.*)", block[0], re.M):
            words = [sys.executable, "-m", "fem_diffusion", *shlex.split(command)[1:]]
            done = subprocess.run(words, capture_output=True, encoding="utf-8", check=False)
            if done.returncode:
                raise RuntimeError(f"{page.name}: {command}\n{done.stderr}")
            shown += f"$ {command}\n{done.stdout}"
        return shown

    text = page.read_text("utf-8")
    if "init --example meadows" not in "".join(CONSOLE.findall(text)):
        shutil.copytree(examples.folder("meadows"), "meadows")
    shutil.copytree(examples.folder("notebook", raw=True), "notebook")
    if "--out fit.h5" not in "".join(CONSOLE.findall(text)):
        fd.Study.example("meadows").fit("A").save("fit.h5")
    text = CONSOLE.sub(rerun, text)
    for name in re.findall(rf"images/{page.stem}-([\w-]+\.png)", text):
        keep_picture(next(Path().rglob(name)), images / f"{page.stem}-{name}")
    return text


def rewritten(name: str, images: Path) -> str:
    """A page with fresh output. Its examples run in a temporary folder, and its pictures go to `images`."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if name in scripts():
            return gallery_page(scripts()[name], images)
        return transcript_page(transcripts()[name], images)


def changes(fresh: str, old: str) -> list[tuple[str, str]]:
    """The words that differ between two versions of a page. A number may differ by 2%, or by one in its last digit."""

    def alike(new: str, was: str) -> bool:
        try:
            a, b = (Decimal(word.replace(",", "")) for word in (new, was))
        except InvalidOperation:
            return new == was
        return abs(a - b) <= max(abs(b) / 50, Decimal(1).scaleb(int(b.as_tuple().exponent)))

    words = [re.findall(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?|[^\W\d]+", text) for text in (fresh, old)]
    return [pair for pair in itertools.zip_longest(*words, fillvalue="") if not alike(*pair)]


def with_examples() -> dict[str, Path]:
    """Every page that this script writes, by name."""
    return {name: DOCS / f"{name}.md" for name in scripts()} | transcripts()


def stale_reference() -> dict[Path, str]:
    """The pages whose generated tables are not the code's, each with its right text."""
    refreshed = runpy.run_path(str(DOCS / "site/reference_tables.py"))["refreshed"]
    texts = {page: page.read_text("utf-8") for page in sorted(DOCS.glob("*.md"))}
    return {page: fresh for page, text in texts.items() if (fresh := refreshed(text)) != text}


def write_reference() -> None:
    for page, text in stale_reference().items():
        print(page.stem)
        page.write_text(text, "utf-8", newline="\n")


def main() -> None:
    pages = with_examples()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PAGE", help=f"any of {', '.join(pages)} (default: all)")
    parser.add_argument("--reference", action="store_true", help="only the tables of warnings, limits and keys")
    args = parser.parse_args()
    write_reference()
    names = [] if args.reference else args.names or list(pages)
    if unknown := set(names) - set(pages):
        parser.error(f"no page with examples is called {', '.join(unknown)}")
    for name in names:
        print(name, flush=True)
        pages[name].write_text(rewritten(name, DOCS / "images"), "utf-8", newline="\n")


if __name__ == "__main__":
    main()
