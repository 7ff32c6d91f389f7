"""The report: one HTML page that needs no other file and no network."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

from fem_diffusion._version import __version__
from fem_diffusion.errors import kind_of, require
from fem_diffusion.likelihood.accuracy import SEGMENT_TOLERANCE
from fem_diffusion.report.fit_plots import MEANINGS
from fem_diffusion.results.estimates import unit
from fem_diffusion.text import counted, figure, levels


def check_packages() -> None:
    """Refuse, before any work, an installation that could not make the page."""
    for module in ("jinja2", "matplotlib"):
        require(module, "plot")


def render(contents: dict[str, Any]) -> str:
    """The page. All that is in `contents` is escaped, and the page's policy lets only its own script run."""
    jinja2 = require("jinja2", "plot")
    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": figure,
        "levels": levels,
        "unit": unit,
        "counted": counted,
        "whole": "{:,}".format,
    }
    environment.tests["of_kind"] = lambda warning, kind: kind_of(warning) == kind
    script = (folder / "slider.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own: dict[str, Any] = {"script": script, "digest": digest, "meanings": MEANINGS, "version": __version__}
    own |= {"segment_tolerance": SEGMENT_TOLERANCE}
    return str(environment.get_template("report.html").render(contents | own))
