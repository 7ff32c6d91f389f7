"""Sphinx's settings for the manual. `python scripts/build_docs.py` builds it."""

import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path[:0] = [str(HERE / "site"), str(HERE.parent), str(HERE.parent / "tests")]

project = html_title = "fem-diffusion"
copyright = "The fem-diffusion developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "generated"]

navigation = {
    "My study": ["tutorial", "gallery", "simulation"],
    "My files": ["init", "study-file", "maps", "tables", "table-formats", "other-programs", "joint"],
    "My model": ["model", "covariates", "animals"],
    "Checking": ["does-it-fit"],
    "My answers": ["estimates", "uncertainty", "predictions", "abundance", "report"],
    "Other ways to work": ["python", "r", "clusters", "census"],
    "For a referee": ["numerics", "benchmarks"],
    "Reference": [
        "commands", "keys", "warnings", "limits", "reference-study", "reference-results",
        "reference-functions", "reference-census", "results-format", "architecture",
    ],
}  # fmt: skip
"""The sidebar. A page NAME-MORE.md that is not listed stands under NAME.md, in the order of that page's links."""

myst_heading_anchors = 4
highlight_language = "text"
default_role = "code"

add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_numpy_docstring = False
napoleon_use_rtype = False
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_use_index = False
html_domain_indices = False
