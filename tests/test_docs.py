"""The manual's examples run, its command lines parse, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import fem_diffusion as fd
from fem_diffusion import cli, examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def blocks(page, language):
    found = re.findall(rf"^(<!-- not run -->\n)?```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [code for skipped, code in found if not skipped]


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    shutil.copytree(examples.folder("meadows"), folder / "meadows")
    fd.Study.load(folder / "meadows" / "study.toml").fit("A").save(folder / "fit.h5")
    return folder


@pages_with("python")
def test_the_python_examples_run(page, start, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(start, tmp_path / "work"))
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names.keys() > {"__builtins__"}


@pages_with("sh")
def test_the_command_lines_parse(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["fem-diffusion"]:
            assert callable(cli._parser().parse_args(words[1:]).run)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
