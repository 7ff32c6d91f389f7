"""The report: one HTML page that needs no other file and no network."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import pandas as pd

from fem_diffusion._version import __version__
from fem_diffusion.errors import require
from fem_diffusion.likelihood.accuracy import SEGMENT_TOLERANCE
from fem_diffusion.report.fit_plots import MEANINGS
from fem_diffusion.results.estimates import unit
from fem_diffusion.study.data import StudyData
from fem_diffusion.text import figure, levels


def check_packages() -> None:
    """Refuse, before any work, an installation that could not make the page."""
    for module in ("jinja2", "matplotlib"):
        require(module, "plot")


def field_work(data: StudyData) -> dict[str, Any]:
    """The records counted by site and in all, the habitats, and anything in them that limits what a fit can say."""
    landscape, records = data.landscape, data.records
    captures, searches = records.captures, records.searches[records.searches["effort"] > 0]
    before = captures.groupby("individual")["site"].shift()
    moved = before.notna() & (before != captures["site"])
    counted = {
        "searches": searches["site"],
        "marked": captures["site"][before.isna()],
        "recaptures": captures["site"][before.notna()],
        "arrivals": captures["site"][moved],
        "departures": before[moved],
    }
    sites = pd.DataFrame(
        {name: own.value_counts().reindex(list(landscape.sites), fill_value=0) for name, own in counted.items()}
    )
    area = sum(shape.area for shape in landscape.habitats.values())
    return {
        "total": sites.sum().to_dict(),
        "sites": [
            {"name": name, "hectares": landscape.sites[name].area / 1e4, **row}
            for name, row in sites.to_dict("index").items()
        ],
        "habitats": [
            {"name": name, "hectares": shape.area / 1e4, "share": shape.area / area}
            for name, shape in landscape.habitats.items()
        ],
        "seen_again": captures["individual"][before.notna()].nunique(),
        "not_released": int((~captures["released"]).sum()),
        "unsearched": list(sites.index[sites["searches"] == 0]),
        "occasions": searches["time"].nunique(),
        "period": [records.label(time) for time in records.searches["time"].agg(["min", "max"])],
        "effort": bool((searches["effort"] != 1).any()),
        "resting": bool((records.activity["activity"] < 1).any()),
    }


def _count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def render(contents: dict[str, Any]) -> str:
    """The page. All that is in `contents` is escaped, and the page's policy lets only its own script run."""
    jinja2, folder = require("jinja2", "plot"), files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": figure, "levels": levels, "unit": unit, "counted": _count, "whole": "{:,}".format}
    script = (folder / "slider.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    own: dict[str, Any] = {"script": script, "digest": digest, "meanings": MEANINGS, "version": __version__}
    own |= {"segment_tolerance": SEGMENT_TOLERANCE}
    return str(environment.get_template("report.html").render(contents | own))
