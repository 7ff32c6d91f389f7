"""Install fem-diffusion, then fit model A to the simulated `meadows`. Arguments go to `fem-diffusion fit`."""

import sys

from environment import install, run

if __name__ == "__main__":
    python = install("all")
    run(python, "fem_diffusion", "fit", "meshes/meadows/study.toml", *sys.argv[1:])
