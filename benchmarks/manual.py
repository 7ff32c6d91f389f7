"""Does the manual build for use offline, and do its examples still print what it shows? No page is rewritten."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Row
from scripts import refresh_docs


def site():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", refresh_docs.DOCS, folder]
        failed = subprocess.run(command, check=False).returncode
        pages = [page.read_text("utf-8") for page in Path(folder).glob("*.html")]
    outside = re.findall(r"<(?:script|link|img)[^>]*(?:src|href)=.(?:https?:)?//", "".join(pages))
    measured = "does not build" if failed else f"{len(pages)} pages, which load {len(outside)} outside files"
    return Row("The manual's site", measured, "no warning, no outside file", not failed and not outside)


def run():
    yield site()
    for name, page in refresh_docs.with_examples().items():
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as images:
            changes = refresh_docs.changes(refresh_docs.rewritten(name, Path(images)), page.read_text("utf-8"))
        outcome = "prints '{}' for '{}'".format(*changes[0]) if changes else "as shown"
        yield Row(
            f"The examples of `{page.name}`",
            f"{outcome}, in {time.perf_counter() - start:.0f} s",
            "as shown",
            not changes,
        )
