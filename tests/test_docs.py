"""The manual builds, its examples run, its command lines parse, and its links lead somewhere."""

import io
import re
import shlex
import shutil
from pathlib import Path

import pytest
from test_public import public_things

import fem_diffusion as fd
from fem_diffusion import cli, examples
from scripts import refresh_docs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


def blocks(page, language):
    found = re.findall(rf"^(<!-- not run -->\n)?```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [code for skipped, code in found if not skipped]


def pages_with(language):
    """The gallery is left to `benchmarks/manual.py`."""
    pages = [page for page in PAGES if blocks(page, language) and page.stem not in refresh_docs.scripts()]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """The manual's study and fit. The examples need only run, so a coarse mesh will do."""
    folder = tmp_path_factory.mktemp("docs")
    shutil.copytree(examples.folder("meadows"), folder / "meadows")
    with (folder / "meadows" / "study.toml").open("a", encoding="utf-8") as file:
        file.write("\n[mesh]\ntolerance = 2\n")
    fd.Study.load(folder / "meadows" / "study.toml").fit("A").save(folder / "fit.h5")
    return folder


@pages_with("python")
def test_the_python_examples_run(page, start, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(start, tmp_path / "work"))
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names.keys() > {"__builtins__"}


@pages_with("(?:sh|console)")
def test_the_command_lines_parse(page):
    typed = re.findall(r"^\$ (.*\n)", "".join(blocks(page, "console")), re.M)
    for line in "".join(blocks(page, "sh") + typed).replace("\\\n", "").splitlines():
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


@pytest.mark.parametrize("name", refresh_docs.scripts())
def test_a_gallery_page_shows_its_script(name):
    """If not, run `python scripts/refresh_docs.py NAME`."""
    page = ROOT / "docs" / f"{name}.md"
    steps = list(refresh_docs.steps(refresh_docs.scripts()[name]))
    assert blocks(page, "python") == [code + "\n" for _, code in steps]
    assert [text for text, _ in steps if text not in page.read_text("utf-8")] == []


def test_a_gallery_script_prints_what_its_page_says(tmp_path):
    fresh = refresh_docs.rewritten("gallery-counts", tmp_path)
    assert refresh_docs.changes(fresh, (ROOT / "docs" / "gallery-counts.md").read_text("utf-8")) == []
    assert [picture.name for picture in tmp_path.iterdir()] == ["gallery-counts-patterns.png"]


def test_a_changed_number_is_noticed_but_not_its_last_digit():
    assert refresh_docs.changes("D  72,731 and 0.25", "D 72,730 and 0.24") == []
    assert refresh_docs.changes("D 82,730 and 0.25", "D 72,730 and 0.25") == [("82,730", "72,730")]
    assert refresh_docs.changes("D rose", "D fell") == [("rose", "fell")]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # between Sphinx and its extensions
def test_the_site_builds_with_every_public_name(tmp_path):
    """Sphinx reads and links every page, and skips only the writing of HTML, which `benchmarks/manual.py` does."""
    sphinx = pytest.importorskip("sphinx.application")
    problems = io.StringIO()
    site = sphinx.Sphinx(ROOT / "docs", ROOT / "docs", tmp_path, tmp_path / "read", "dummy", None, None, problems)
    site.build()
    assert problems.getvalue() == ""
    paths = [name.split(".") for name in site.env.domains["py"].objects]
    documented = {".".join(path[-count:]) for path in paths for count in (1, 2)}
    wanted = {re.sub(r"^fd\.((census|plots|closed_forms)\.)?", "", name) for name in public_things()}
    assert wanted - documented == {"__version__"}
