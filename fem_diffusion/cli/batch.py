"""The options of every command that runs a batch."""

import argparse
import os
from typing import Any


def add_batch_options(parser: argparse.ArgumentParser, *, resumable: bool = True) -> None:
    """`--workers`, `--scheduler` and `--wait`; if `resumable`, also `--out` and `--shard`."""
    group = parser.add_argument_group("batch runs")
    group.add_argument("--workers", type=int, metavar="W", help="local processes (default: one a core, if it pays)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler, such as tcp://HOST:8786")
    group.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="give up if the scheduler has no workers for so long (default: 600)",
    )
    if resumable:
        group.add_argument("--out", metavar="FILE.h5", help="save results as they finish; run again to resume")
        group.add_argument("--shard", metavar="I/N", help="run only part I of N, for a job array; see `merge`")
    parser.set_defaults(batch_keys=("workers", "scheduler", *(("out", "shard") if resumable else ())))


def batch_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as the keywords that the Python calls take. They read the wait from the environment."""
    if args.wait is not None:
        from fem_diffusion.batch.cluster import WAIT_VARIABLE

        os.environ[WAIT_VARIABLE] = str(args.wait)
    return {key: getattr(args, key) for key in args.batch_keys}
