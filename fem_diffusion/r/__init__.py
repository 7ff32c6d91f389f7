"""The package as R sees it. In R:

    fd <- source(reticulate::import("fem_diffusion.r")$SCRIPT)$value

That script is R's half, and `calls` and `values` are Python's.
"""

from pathlib import Path

SCRIPT = str(Path(__file__).with_name("load.R"))
"""The R script whose value is the package."""
