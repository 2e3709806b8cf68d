"""The command line. Nothing heavy is imported until the arguments have been read."""

import argparse
import contextlib
import gc
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbffg import __version__
from torchbffg.errors import InputError, printable

_DATA_FLAGS = (
    "tree",
    "time",
    "subject",
    "parent",
    "columns",
    "predictors",
    "key",
    "se",
    "tree_index",
    "burn_in",
    "thin",
    "default_length",
    "clip_lengths",
    "drop_unmatched",
)
_MODEL_FLAGS = ("noise", "subject_levels", "root", "transitions", "exact_entry")
_FILE_FLAGS = ("encoding", "decimal", "sheet", "date_format", "missing")


def _natural(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 10^18")
    return int(text)


def _tree_index(text: str) -> int | str:
    return text if text == "all" else _natural(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _codes(text: str) -> list[str]:
    return [] if text == "none" else _names(text)


def _pairs(text: str) -> dict[str, str]:
    if text == "none":
        return {}
    if not all(pair.count("=") == 1 for pair in text.split(",")):
        raise argparse.ArgumentTypeError("write it as trait=column, with commas between several")
    return dict(pair.split("=") for pair in text.split(","))


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--out", type=Path, metavar="DIR", help="the results folder (default: a new one under results/)")
    group.add_argument("--json", action="store_true", help="print the summary as one JSON object")
    group.add_argument("--seed", type=_natural, metavar="N", help="the same seed gives the same result (default: 0)")
    group.add_argument("--device", default="cpu", metavar="D", help="a torch device (default: cpu)")
    group.add_argument("--forecast", type=_natural, metavar="N", help="also predict N more steps of a series")
    group.add_argument("--no-pictures", action="store_true", help="write the tables only, which is quicker")
    again = group.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="continue an interrupted run from its checkpoints")
    again.add_argument("--overwrite", action="store_true", help="replace the results of an earlier run in DIR")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbffg",
        description="Infer parameters and hidden states of Markov processes on trees and time series.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchbffg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    run = commands.add_parser("run", help="fit the model of a config", allow_abbrev=False)
    run.add_argument("config", metavar="CONFIG.toml")
    _add_output(run)

    fit = commands.add_parser("fit", help="fit a built-in model to a table", allow_abbrev=False)
    fit.add_argument("table", metavar="TABLE", help="CSV, TSV or xlsx; or a FASTA alignment")
    shape = fit.add_mutually_exclusive_group(required=True)
    shape.add_argument("--tree", metavar="FILE", help="a tree or a network, in Newick or NEXUS")
    shape.add_argument("--time", metavar="COLUMN", help="the column of times or dates of a series")
    fit.add_argument("--subject", metavar="COLUMN", help="with --time: the column that tells several series apart")
    fit.add_argument("--parent", metavar="COLUMN", help="with --subject: the column of parents, for a lineage")
    fit.add_argument(
        "--model",
        required=True,
        metavar="NAME",
        help="brownian, lambda, ou, pulses, mk-er, mk-sym, mk-ard, threshold or switching-ou",
    )
    fit.add_argument("--columns", type=_names, metavar="a,b", help="the traits (default: all)")
    fit.add_argument(
        "--predictors", type=_names, metavar="a,b", help="numbers or categories that act on a trait's mean or log-rates"
    )
    fit.add_argument("--noise", action="store_true", help="add Gaussian measurement error of unknown variance")
    fit.add_argument("--subject-levels", action="store_true", help="draw the subjects' starts from a normal law")
    fit.add_argument(
        "--root",
        choices=["diffuse", "shared", "optimum"],
        help="where a continuous trait starts (default: diffuse on a series; on a tree, shared or the optimum)",
    )
    fit.add_argument("--transitions", metavar='"1>2,2>3"', help="the only moves between states that are possible")
    fit.add_argument(
        "--exact-entry", type=_names, metavar="STATE", help="states, such as death, entered exactly at their row's time"
    )
    fit.add_argument(
        "--method", choices=["ml", "mcmc"], default="ml", help="maximum likelihood (default) or a posterior"
    )
    reading = fit.add_argument_group("reading the files")
    reading.add_argument("--key", metavar="COLUMN", help="the column of tip names (default: the one that matches)")
    reading.add_argument(
        "--se",
        type=_pairs,
        metavar="TRAIT=COLUMN",
        help="columns of standard errors, or none (default: by their names)",
    )
    reading.add_argument(
        "--missing", type=_codes, metavar="CODE", help="codes for a missing value, as --missing=-999; or none"
    )
    reading.add_argument("--drop-unmatched", action="store_true", default=None, help="drop rows that name no tip")
    reading.add_argument("--tree-index", type=_tree_index, metavar="N", help="which tree of several, from 0; or all")
    reading.add_argument(
        "--burn-in",
        type=float,
        metavar="N",
        help="with all trees: how many to skip, or what share (default: found from the file)",
    )
    reading.add_argument("--thin", type=_natural, metavar="N", help="with all trees: take every Nth")
    reading.add_argument("--default-length", type=float, metavar="X", help="the length of branches that have none")
    reading.add_argument(
        "--clip-lengths", action="store_true", default=None, help="set negative branch lengths to zero"
    )
    reading.add_argument("--encoding", help="such as cp1250 (default: found from the file)")
    reading.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or , (default: found from the file)"
    )
    reading.add_argument("--sheet", help="which sheet of an xlsx file")
    reading.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    _add_output(fit)

    simulate = commands.add_parser(
        "simulate", help="simulate data from the [parameters] of a config", allow_abbrev=False
    )
    simulate.add_argument("config", metavar="CONFIG.toml")
    simulate.add_argument("--out", type=Path, required=True, metavar="DIR")
    simulate.add_argument("--seed", type=_natural, metavar="N")

    compare = commands.add_parser("compare", help="rank runs on the same data", allow_abbrev=False)
    compare.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    compare.add_argument("--json", action="store_true", help="print the table as one JSON object")

    example = commands.add_parser(
        "example", help="write out a bundled config with its data, or list them", allow_abbrev=False
    )
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--out", type=Path, metavar="DIR", help="default: a folder called NAME")
    return parser


def _config(args: argparse.Namespace) -> dict[str, Any]:
    """Turn the arguments of `fit` into the config that they stand for."""
    from torchbffg.formats.config import checked, read_config

    if args.command != "fit":
        return read_config(args.config)
    data = {"table": args.table} | {
        key: getattr(args, key) for key in _DATA_FLAGS + _FILE_FLAGS if getattr(args, key) is not None
    }
    options = {key: getattr(args, key) for key in _MODEL_FLAGS if getattr(args, key) not in (None, False)}
    return checked(
        {
            "data": data,
            "model": {"name": args.model} | ({"options": options} if options else {}),
            "method": {"name": args.method},
        }
    )


def _execute(args: argparse.Namespace) -> None:
    if args.command == "example":
        from torchbffg.runs import examples

        print(
            f"Now run: torchbffg run {examples.write_example(args.name, args.out or Path(args.name))}"
            if args.name
            else "\n".join(examples.names())
        )
        return
    if args.command == "compare":
        from torchbffg.runs import compare

        found = compare.compare(args.folders)
        print(json.dumps(found, indent=2) if args.json else compare.to_text(found))
        return
    config = _config(args)
    if args.command == "simulate":
        from torchbffg.runs.simulate import simulate

        simulate(config, args.out, args.seed)
        print(f"Wrote {args.out / 'data.csv'}. To fit it: torchbffg run {args.out / 'config.toml'}")
        return
    from torchbffg.runs import report, run

    if not gc.isenabled():
        gc.freeze()
        gc.enable()

    if args.forecast is not None:
        config["method"]["forecast"] = args.forecast
    name = (
        f"{Path(args.table).stem}-{Path(args.model.rpartition(':')[2]).name}"
        if args.command == "fit"
        else Path(args.config).stem
    )
    # Whatever a model's own code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr), run.results_folder(args.out, name, args.resume) as out:
        summary = run.run(
            config,
            out,
            seed=args.seed,
            device=args.device,
            resume=args.resume,
            overwrite=args.overwrite,
            with_pictures=not args.no_pictures,
        )
    if summary is not None:
        print(report.to_json(summary) if args.json else report.to_text(summary))
        for line in [f"Warning: {warning}" for warning in summary["warnings"] if args.json] + [f"Results are in {out}"]:
            print(printable(line), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if argv is None and args.command in ("run", "fit"):
        # The imports make millions of objects that never die, so garbage collection waits until they are done.
        gc.disable()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _execute(args)
    except (InputError, OSError) as error:
        files = [str(getattr(args, key)) for key in ("config", "table", "tree") if getattr(args, key, None)]
        named = not files or any(Path(file).name in str(error) for file in files)
        print(printable(f"torchbffg: error: {'' if named else ', '.join(files) + ': '}{error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\ntorchbffg: interrupted. Add --resume to the same command to continue.", file=sys.stderr)
        return 130
    return 0
