"""The commands `profile`, `bootstrap`, `sample`, `compare`, `fit-many` and `merge`."""

import argparse
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.common import (
    SAVED_FIT,
    add_command,
    add_study,
    emit,
    emit_result,
    load_study,
    saved_fit,
)


def _add_seed(parser: argparse.ArgumentParser, *, starts: bool = False) -> None:
    if starts:
        parser.add_argument("--starts", type=int, metavar="N", help="starts a fit (default: 1; more for classes)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the master seed (default: 0)")


def register(subparsers: Any) -> None:
    def from_fit(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        parser = add_command(subparsers, name, run, summary)
        parser.epilog = SAVED_FIT
        add_study(parser, model=True)
        add_batch_options(parser)
        return parser

    parser = from_fit("profile", profile, "find profile-likelihood intervals")
    parser.add_argument(
        "--parameter",
        action="append",
        metavar="NAME",
        help="only this one of D, mu, k, p, lifetime, displacement and 'D*k'; may be repeated",
    )

    parser = from_fit("bootstrap", bootstrap, "find intervals by resampling the animals")
    parser.add_argument("--replicates", type=int, default=1000, metavar="N", help="how many (default: 1000)")
    _add_seed(parser)

    parser = from_fit("sample", sample, "sample the posterior by NUTS")
    parser.add_argument("--chains", type=int, metavar="N", help="how many (default: 4)")
    parser.add_argument("--draws", type=int, metavar="N", help="draws kept from each chain (default: 500)")
    parser.add_argument("--tune", type=int, metavar="N", help="draws spent on adapting first (default: 150)")
    _add_seed(parser)

    parser = add_command(subparsers, "compare", compare, "fit a study's models and rank them by AIC")
    add_study(parser)
    parser.add_argument("--model", action="append", metavar="NAME", help="only this model; may be repeated")
    parser.add_argument(
        "--simulations", type=int, default=99, metavar="N", help="for each test of the number of classes (default: 99)"
    )
    _add_seed(parser, starts=True)
    add_batch_options(parser)

    parser = add_command(subparsers, "fit-many", fit_many, "fit one model to each of many studies")
    parser.add_argument("studies", nargs="+", metavar="STUDY", help="the study files")
    parser.add_argument("--model", metavar="NAME", help="a model that each study has (default: its first)")
    _add_seed(parser, starts=True)
    add_batch_options(parser)

    parser = add_command(subparsers, "merge", merge, "join the shards of a job array, and show the result")
    parser.add_argument("shards", nargs="+", metavar="SHARD.h5", help="the files written with --shard")
    parser.add_argument("--out", required=True, metavar="FILE.h5", help="the merged file")


def _from_fit(args: argparse.Namespace, method: str, **settings: Any) -> None:
    """Call a method that both a study and a saved fit have."""
    settings = {name: value for name, value in settings.items() if value is not None} | batch_keywords(args)
    if fit := saved_fit(args):
        found = getattr(fit, method)(**settings)
    else:
        found = getattr(load_study(args), method)(args.model, **settings)
    emit_result(args, found)


def profile(args: argparse.Namespace) -> None:
    _from_fit(args, "profile", parameters=args.parameter)


def bootstrap(args: argparse.Namespace) -> None:
    _from_fit(args, "bootstrap", replicates=args.replicates, seed=args.seed)


def sample(args: argparse.Namespace) -> None:
    _from_fit(args, "sample", chains=args.chains, draws=args.draws, tune=args.tune, seed=args.seed)


def compare(args: argparse.Namespace) -> None:
    found = load_study(args).compare(
        args.model, starts=args.starts, simulations=args.simulations, seed=args.seed, **batch_keywords(args)
    )
    emit_result(args, found)


def fit_many(args: argparse.Namespace) -> None:
    from fem_diffusion.api import batches

    found = batches.fit_many(args.studies, args.model, starts=args.starts, seed=args.seed, **batch_keywords(args))
    emit_result(args, found)


def merge(args: argparse.Namespace) -> None:
    from fem_diffusion.api import batches

    if (found := batches.merge(args.shards, args.out)) is None:
        advice = f"Merged into {args.out}. Repeat the shards' command with this file as --out and no --shard."
        emit(args, {"out": args.out, "warnings": []}, advice)
    else:
        emit_result(args, found)
