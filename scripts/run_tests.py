"""Install what the tests need, then run ruff, mypy and pytest. Arguments go to pytest.

With `--lowest`, run pytest alone, with every library at the lowest version that `pyproject.toml` allows.
"""

import os
import sys

from environment import install, run

if __name__ == "__main__":
    # Each core runs a test process, so idle BLAS threads would only spin against the others.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The tests write their sample files in the default encoding, which on Windows is otherwise a code page.
    os.environ.setdefault("PYTHONUTF8", "1")
    lowest = "--lowest" in sys.argv
    arguments = [argument for argument in sys.argv[1:] if argument != "--lowest"]
    python = install("test", lowest=lowest)
    if not lowest:
        run(python, "ruff", "check", ".")
        run(python, "mypy")
    run(python, "pytest", "-q", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile", *arguments)
