"""Install what the tests need, then run ruff, mypy and pytest. Arguments go to pytest."""

import os
import sys

from environment import install, run

if __name__ == "__main__":
    # Each core runs a test process, so idle BLAS threads would only spin against the others.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    install("test")
    run("ruff", "check", ".")
    run("mypy")
    run("pytest", "-q", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *sys.argv[1:])
