"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from torchpmc import __version__

_OF_CONFIGS = ("run", "prior")  # the commands that take overrides


def parse_options(argv: Sequence[str] | None) -> argparse.Namespace:
    """The flags, with the `command`, its `module`, and the `overrides` of a config."""
    parser = _parser()
    options, overrides = parser.parse_known_args(argv)
    if overrides and options.command not in _OF_CONFIGS:
        parser.error(f"unrecognized arguments: {' '.join(overrides)}")
    options.overrides = overrides
    return options


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchpmc",
        description="Population Monte Carlo on PyTorch: posteriors and evidence with error bars.",
        epilog="To begin: torchpmc init example",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, module: str, purpose: str, **more: str) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        own = commands.add_parser(
            name, help=purpose, description=description, epilog=more.get("epilog")
        )
        own.allow_abbrev = name not in _OF_CONFIGS  # or an override could pass for a flag
        own.set_defaults(command=name, module=module)
        own.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return own

    init = command("init", "init", "write an example config with its model and data")
    init.add_argument("dir", type=Path, metavar="DIR", help="the folder to write them to")

    run = command(
        "run",
        "run",
        "run a config",
        epilog="Override any key of the config, as in --sample.ess 2e4. A config runs the code that"
        " it names: trust it like a script.",
    )
    run.add_argument("config", type=Path, help="a YAML file")
    run.add_argument("--out", type=Path, required=True, metavar="DIR", help="the run's folder")
    run.add_argument("--seed", type=int, help="replaces the config's seed")
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue the run in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    run.add_argument("--strict", action="store_true", help="exit with 3 if it is not reliable")

    prior = command("prior", "predict", "simulate data from the prior of a config's Pyro model")
    prior.add_argument("config", type=Path, help="a YAML file; any key can be overridden")
    prior.add_argument("--out", type=Path, metavar="DIR", help="a folder for the picture")
    prior.add_argument("--draws", type=int, default=1000, help="how many; the default is 1000")
    prior.add_argument("--seed", type=int, help="replaces the config's seed")

    summary = command("summary", "read", "print a run's summary")
    plot = command("plot", "read", "draw a run's pictures into DIR/plots")
    compare = command("compare", "read", "compare runs of different models by their evidence")
    predict = command("predict", "predict", "predict the observations for the rows of a new table")
    export = command("export", "read", "write a run's draws as CSV, or as netCDF for ArviZ")
    for reader in (summary, plot, export):
        reader.add_argument("dir", type=Path, metavar="DIR", help="a run or a result file")
    for reader in (summary, plot):
        reader.add_argument("--names", nargs="+", help="parameters, or entries like z[0]")
    for reader in (plot, export):
        reader.add_argument(
            "--no-model", action="store_true", help="leave out what needs the run's model and data"
        )
    summary.add_argument("--all", action="store_true", help="show every entry")

    compare.add_argument("dirs", type=Path, nargs="+", metavar="DIR", help="two or more runs")
    compare.add_argument("--prior", type=float, nargs="+", metavar="P", help="a weight for each")
    compare.add_argument("--loo", action="store_true", help="add leave-one-out cross-validation")

    predict.add_argument("dir", type=Path, metavar="DIR", help="a run of a Pyro model")
    predict.add_argument("table", type=Path, metavar="TABLE", help="a data file with new rows")
    predict.add_argument("--out", type=Path, metavar="FILE", help="a new CSV file, or else printed")
    predict.add_argument("--draws", type=int, default=4000, help="how many; the default is 4000")
    predict.add_argument("--raw", action="store_true", help="write the draws, not their summary")
    predict.add_argument(
        "--new-groups",
        choices=("refuse", "draw"),
        default="refuse",
        help="draw: take a group that the run has not seen from its population",
    )
    predict.add_argument("--seed", type=int, help="the default is the run's seed")

    export.add_argument("file", type=Path, metavar="FILE", help="a new .csv or .nc file")
    export.add_argument("--draws", type=int, help="how many; the default follows the ESS")
    export.add_argument("--weighted", action="store_true", help="CSV: all weighted particles")
    export.add_argument("--predictive", action="store_true", help="netCDF: add predictive draws")
    return parser
