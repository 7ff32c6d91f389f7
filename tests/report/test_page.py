"""The report, as a browser shows it."""

import shutil
import warnings

import pytest
from studies import SITES, small_records, small_study

NAMES = {"A": "<script>", "B": "</td><img src=x onerror=alert(1)>", "C": "$a_{$ & {{ 7 * 7 }}"}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    captures, searches = (table.replace({"site": NAMES}) for table in small_records())
    study = small_study(
        sites={NAMES[name]: shape for name, shape in SITES.items()}, captures=captures, searches=searches
    )
    path, fit = tmp_path_factory.mktemp("report") / "report.html", study.fit()
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = fit.report(path, draws=fit.bootstrap(8, seed=1, workers=1))
    return path, summary, caught


def test_every_part_is_made_and_every_figure_laid_out(written):
    path, summary, caught = written
    assert not [text for text in summary["warnings"] if "is left out" in text]
    assert not [each for each in caught if "layout" in str(each.message)]
    assert [each.name for each in path.parent.iterdir()] == ["report.html"]


def test_the_page_works_offline_in_chromium(written):
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    faults, requests, address = [], [], written[0].as_uri()
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_context(offline=True).new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)

        seen = []
        for key in ("Home", "End"):
            page.locator("#time").press(key)
            shown = page.locator("#frames img:visible")
            seen.append((page.locator("#moment").inner_text(), shown.get_attribute("src")))
        assert all(first != last for first, last in zip(*seen, strict=True))
        assert set(NAMES.values()) <= set(page.locator("td, th").all_inner_texts())
        assert page.locator("script").count() == 1
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [address]
