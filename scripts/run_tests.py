"""Install what the tests need, then run ruff, mypy and pytest. Arguments go to pytest."""

import sys

from environment import install, run

if __name__ == "__main__":
    install("test")
    run("ruff", "check", ".")
    run("mypy")
    run("pytest", "-q", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *sys.argv[1:])
