"""The commands `simulate`, `tracks`, `gof`, `suggest`, `design` and `report`."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.common import (
    SAVED_FIT,
    add_command,
    add_study,
    emit,
    emit_result,
    load_study,
    parse_pairs,
    parse_release,
    saved_fit,
)
from fem_diffusion.errors import Caution, InputError, ResultWarning, kind_of
from fem_diffusion.notes import shown, with_input_warnings
from fem_diffusion.outputs import holds_other_than
from fem_diffusion.text import blocks, bullets

_AT = "a JSON file of D, mu, k and p, or a saved fit"


def _add_shared(parser: argparse.ArgumentParser, *names: str) -> None:
    options: dict[str, dict[str, Any]] = {
        "at": {"required": True, "metavar": "VALUES", "help": _AT},
        "seed": {"type": int, "default": 0, "metavar": "S", "help": "the seed of the random numbers (default: 0)"},
        "cell": {"type": float, "metavar": "M", "help": "the walk's step in metres (default: a 16th of a site)"},
        "home-range": {
            "type": float,
            "metavar": "M",
            "help": "give the walk a home range with this standard deviation",
        },
        "where": {"action": "append", "default": [], "metavar": "COLUMN=VALUE", "help": "a covariate, as in sex=male"},
        "plot": {"metavar": "FILE", "help": "draw the result (.png, .pdf or .svg)"},
    }
    for name in names:
        parser.add_argument(f"--{name}", **options[name])


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "simulate", simulate, "simulate the recaptures of a study")
    add_study(parser)
    parser.add_argument("--out", required=True, metavar="FOLDER", help="where to write the simulated study")
    parser.add_argument(
        "--method", choices=("elements", "walk"), default="elements", help="finite elements (default), or a random walk"
    )
    parser.add_argument("--candidates", metavar="FILE.toml", help="candidate designs, as for `design`")
    parser.add_argument("--design", metavar="NAME", help="the candidate whose field work to simulate")
    _add_shared(parser, "at", "seed", "cell", "home-range")

    parser = add_command(subparsers, "tracks", tracks, "simulate the paths of single animals")
    add_study(parser)
    parser.add_argument("--release", required=True, metavar="SITE|X,Y", help="a site, or a point in the sites' system")
    parser.add_argument("--out", required=True, metavar="FILE.csv", help="where to write the positions")
    parser.add_argument("--animals", type=int, default=10, metavar="N", help="how many (default: 10)")
    parser.add_argument("--days", type=float, default=30.0, metavar="T", help="for how long (default: 30)")
    parser.add_argument("--step", type=float, default=0.05, metavar="T", help="days between positions (default: 0.05)")
    _add_shared(parser, "at", "seed", "cell", "home-range", "where", "plot")

    parser = add_command(subparsers, "gof", gof, "check the goodness of fit")
    parser.epilog = f"{SAVED_FIT} The options of batch runs are for --bootstrap."
    add_study(parser, model=True)
    parser.add_argument("--at", metavar="VALUES", help=f"check these instead of fitting: {_AT}")
    parser.add_argument("--simulations", type=int, default=999, metavar="N", help="for the envelopes (default: 999)")
    parser.add_argument("--bootstrap", type=int, metavar="N", help="also refit N studies simulated from the fit")
    _add_shared(parser, "seed", "plot")
    add_batch_options(parser)

    parser = add_command(subparsers, "suggest", suggest, "fit and check each term that might mend a misfit")
    parser.epilog = SAVED_FIT
    add_study(parser, model=True)
    parser.add_argument("--steps", type=int, default=1, metavar="N", help="the most terms to add (default: 1)")
    parser.add_argument("--terms", nargs="+", metavar="TERM", help="try only these, such as homing site_k")
    parser.add_argument("--out", metavar="FILE.h5", help="keep the fits as they finish; run again to resume")
    _add_shared(parser, "seed")
    add_batch_options(parser, resumable=False)
    parser.set_defaults(batch_keys=("workers", "scheduler", "out"))  # a step needs the last, so there are no shards

    parser = add_command(subparsers, "design", design, "find the precision to expect of candidate designs")
    add_study(parser, model=True)
    parser.add_argument("--candidates", metavar="FILE.toml", help="a [table] of changes to the study for each design")
    parser.add_argument("--out", metavar="FILE.csv", help="save the table")
    _add_shared(parser, "at", "plot")

    parser = add_command(subparsers, "report", report, "fit a model and write it up as one HTML page")
    parser.epilog = f"{SAVED_FIT} A saved bootstrap or posterior gives the page its intervals too."
    add_study(parser, model=True)
    parser.add_argument("--out", required=True, metavar="FILE.html", help="the page")
    parser.add_argument("--title", metavar="TEXT", help="its heading")
    parser.add_argument("--no-compare", action="store_true", help="do not fit the study's other models")
    parser.add_argument("--release", metavar="SITE", help="for the density map (default: where most were marked)")
    parser.add_argument(
        "--days", type=float, metavar="T", help="the time to predict over (default: the study's length)"
    )
    _add_shared(parser, "where", "seed")


@contextmanager
def _noted() -> Iterator[list[str]]:
    """The warnings of a call whose result does not carry its own."""
    found: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=ResultWarning) as caught:
        yield found
    found += [Caution(kind_of(each.message), str(each.message)) for each in caught]


def _check_table(path: str | None) -> None:
    from fem_diffusion import export

    if path:
        export.check_name(path, export.TABLES, "a table")


def _emit_simulated(args: argparse.Namespace, study: Any, result: dict[str, Any], text: str, found: list[str]) -> None:
    """Print what a simulation made, with the study's notes and the warnings that were `found`."""
    notes = bullets("Notes on the input:", shown(study.notes))
    cautions = bullets("WARNINGS:", with_input_warnings(found, study.notes))
    result = result | {"warnings": found, "notes": study.notes, "time_unit": study.time_unit}
    emit(args, result, blocks(text, notes, cautions))


def _draw(args: argparse.Namespace, name: str, *results: Any) -> None:
    if args.plot:
        from fem_diffusion.report import plots, style

        style.save(getattr(plots, name)(*results), args.plot)


def _study_and_fit(args: argparse.Namespace) -> tuple[Any, Any]:
    """The study and, if STUDY is a saved fit, that fit."""
    fit = saved_fit(args)
    return fit.study if fit else load_study(args), fit


def simulate(args: argparse.Namespace) -> None:
    from fem_diffusion.design.results import one_candidate

    study = load_study(args)
    changes = one_candidate(args.candidates, args.design)
    options = {name: getattr(args, name) for name in ("seed", "method", "cell", "home_range", "out")}
    with _noted() as found:
        captures = study.simulate(args.at, design=changes, **options).captures
    result = {"individuals": captures["individual"].nunique(), "captures": len(captures)}
    result["study"] = str(Path(args.out) / "study.toml")
    text = "Simulated {captures:,} captures of {individuals:,} animals, and wrote {study}.".format(**result)
    _emit_simulated(args, study, result, text, found)


def tracks(args: argparse.Namespace) -> None:
    from fem_diffusion.export import write_csv

    _check_table(args.out)
    study = load_study(args)
    options = {name: getattr(args, name) for name in ("animals", "days", "step", "seed", "cell", "home_range")}
    release = parse_release(args.release, study.sites)
    where = parse_pairs(args.where, "--where")
    with _noted() as found:
        table = study.tracks(args.at, release=release, where=where, **options)
    write_csv(args.out, table)
    _draw(args, "tracks", study, table)
    fates = table.groupby("individual")["fate"].last().value_counts().to_dict()
    ends = ", ".join(f"{count:,} {fate}" for fate, count in fates.items())
    text = f"Simulated {args.animals:,} tracks ({ends}), and wrote {len(table):,} positions to {args.out}."
    result = {"individuals": args.animals, "positions": len(table), "fates": fates}
    _emit_simulated(args, study, result, text, found)


def gof(args: argparse.Namespace) -> None:
    from fem_diffusion.batch import BatchOptions, whole
    from fem_diffusion.study.parts import single

    running = batch_keywords(args)
    if args.at and (args.model or args.bootstrap is not None):
        raise InputError("--at gives the values to check, so nothing is fitted. Leave out --model and --bootstrap.")
    if args.bootstrap is not None:
        whole("--bootstrap", args.bootstrap, 1)
        BatchOptions(**running)
        if args.out and holds_other_than(args.out, "parametric bootstrap"):
            raise InputError(f"{args.out}: is not a parametric bootstrap's file. It is untouched. Choose another name.")
    elif given := [name for name, value in running.items() if value is not None]:
        raise InputError(f"--{given[0]} is for the parametric bootstrap. Add --bootstrap N, or leave it out.")
    study, fit = _study_and_fit(args)
    single(study._data, "the goodness of fit")
    at = args.at or fit or study.fit(args.model)
    found = study.goodness_of_fit(at, simulations=args.simulations, seed=args.seed)
    _draw(args, "goodness_of_fit", found)
    result = found.to_dict()
    text = repr(found)
    if args.bootstrap is not None:
        refits = at.parametric_bootstrap(args.bootstrap, seed=args.seed, **running)
        result |= {"bootstrap": refits.to_dict(), "warnings": list(dict.fromkeys(found.warnings + refits.warnings))}
        text = blocks(text, repr(refits))
    emit(args, result, text)


def suggest(args: argparse.Namespace) -> None:
    from fem_diffusion.batch import BatchOptions
    from fem_diffusion.diagnose.search import KIND, Settings, check_searchable

    running = batch_keywords(args)
    BatchOptions(**running)
    Settings.of(args.steps, args.terms)
    if args.out and holds_other_than(args.out, KIND):
        raise InputError(f"{args.out}: is not a file of `suggest`. It is untouched. Choose another name.")
    study, fit = _study_and_fit(args)
    check_searchable(study._data)
    found = (fit or study.fit(args.model)).suggest(args.steps, terms=args.terms, seed=args.seed, **running)
    emit_result(args, found)


def design(args: argparse.Namespace) -> None:
    _check_table(args.out)
    found = load_study(args).design(args.at, candidates=args.candidates, model=args.model)
    if args.out:
        found.save(args.out)
    _draw(args, "designs", found)
    emit_result(args, found)


def report(args: argparse.Namespace) -> None:
    from fem_diffusion.api.saved_runs import drawn_from
    from fem_diffusion.report.sections import check_options

    study, fit = _study_and_fit(args)
    where = parse_pairs(args.where, "--where")
    check_options(study._data, args.out, args.release, args.days, args.seed)
    options = {name: getattr(args, name) for name in ("release", "days", "title", "seed")}
    draws = drawn_from(args.study)
    found = (fit or study.fit(args.model)).report(
        args.out, draws=draws, compare=not args.no_compare, where=where, **options
    )
    emit(args, found, blocks(f"Wrote {args.out}.", bullets("WARNINGS, which the page shows too:", found["warnings"])))
