"""The command `fem-diffusion`: parse, call, print. Heavy imports wait until a command runs."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from fem_diffusion._version import __version__
from fem_diffusion.cli import abundance, assessment, census, effects, fitting, init, joint, predictions, uncertainty
from fem_diffusion.cli.common import PrintingFailed, import_library
from fem_diffusion.cli.console import print_anything
from fem_diffusion.cli.outputs import add_overwrite, check_outputs
from fem_diffusion.cli.progress import show_progress
from fem_diffusion.errors import InputError, ResultWarning
from fem_diffusion.interrupts import never_lost
from fem_diffusion.outputs import already_checked
from fem_diffusion.threads import set_threads

_GROUPS = (init, fitting, effects, uncertainty, predictions, assessment, abundance, joint, census)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-diffusion",
        description="Movement parameters from mark-recapture data and a habitat map.",
        epilog="To begin: fem-diffusion init --example meadows, then fem-diffusion fit meadows/study.toml",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in _GROUPS:
        group.register(subparsers)
    add_overwrite(parser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, 2 for bad input, 130 if interrupted, or 1 for any other failure."""
    args = _parser().parse_args(argv)
    # The kernels' own threads fill the cores, and the idle ones of a BLAS would spin beside them.
    for blas in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(blas, "1")
    print_anything()
    first = "Starting" if argv is None else ""  # a new process has a second of imports before its first stage
    try:
        set_threads(getattr(args, "threads", None))
        with never_lost(), warnings.catch_warnings(), show_progress(quiet=getattr(args, "quiet", False), first=first):
            warnings.simplefilter("ignore", ResultWarning)  # each command prints its result's own
            with already_checked(check_outputs(args)):
                if hasattr(args, "study"):
                    import_library()
                args.run(args)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: out of memory. Lower mesh.max_triangles, or use fewer threads or workers.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        _discard_output()
        return 1
    except PrintingFailed as error:
        _discard_output()
        with suppress(OSError):
            print(f"Error: the result could not be printed ({error}). Any file asked for is saved.", file=sys.stderr)
        return 1
    return 0


def _discard_output() -> None:
    """Keep Python from trying again at exit to write what is left of standard output."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
