"""`python -m fem_diffusion`."""

import sys

from fem_diffusion.cli import main

if __name__ == "__main__":
    sys.exit(main())
