"""Arguments and errors. Nothing heavy is imported before a command runs, so --help is instant."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

from .._util.errors import AnalysisWarning, InputError, suggestion
from .._util.logs import showing_progress
from .._version import __version__

_STEPS = {
    "run": "do all the steps below",
    "accumulate": "pass 1: read the simulation, and save the sums",
    "train": "learn the categories from the saved sums; reads no events",
    "apply": "pass 2: categorize all events, and save the templates",
    "export": "write the files for the fitting tools, and the cuts for correctionlib",
    "report": "write the HTML report",
}
_OTHERS = {
    "demo": "make synthetic NanoAOD files and run a whole analysis on them",
    "init": "write a commented configuration and, given files of events, a fileset",
    "rebin": "choose the bins of a Combine datacard, and write the rebinned card",
    "toy": "redraw the figures of the paper's toy",
}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"needs a whole number above zero, not {text!r}")
    return int(text)


def _add_execution(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--executor", choices=["iterative", "futures", "dask"], help="how chunks are run")
    add("--workers", type=_count, help="local processes, for futures and dask")
    add("--scheduler", metavar="ADDRESS", help="a running dask scheduler; implies --executor dask")


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r}")
    return name, value


def _number_or_aim(text: str) -> float | str:
    return text if text in ("discovery", "limit") else float(text)


def _add_rebinning(command: argparse.ArgumentParser) -> None:
    add = partial(command.add_argument, default=argparse.SUPPRESS)
    add_pairs = partial(add, type=_pair, nargs="+", action="extend")
    add("datacard", metavar="CARD", help="a card whose histograms are finely binned")
    add("--output", required=True, metavar="FOLDER", help="for the new card, edges and report")
    add("--channels", nargs="+", metavar="NAME", help="those to rebin; default: all")
    add("--max-bins", type=_count, metavar="N", help="the most bins in a channel")
    add("--min-background", type=float, metavar="EVENTS", help="the least in a bin")
    add("--max-mc-uncertainty", type=float, metavar="SHARE", help="of the background in a bin")
    add_pairs("--min-events", metavar="PROCESS=N", help="effective simulated events in a bin")
    add("--signal-strength", type=_number_or_aim, metavar="MU", help="or discovery, or limit")
    add_pairs("--keywords", metavar="WORD=VALUE", help="for the shapes lines, such as MASS=125")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="thickbrick-coffea",
        description="Learn score cuts that depend on the fitted variable, and fill the templates.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in (_OTHERS | _STEPS).items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        add = command.add_argument
        if name in ("demo", "toy"):
            add("--output", default=f"thickbrick-{name}", help="default: %(default)s")
            add("--events", type=_count, default=200_000, help="of each kind; default: %(default)s")
            add("--seed", type=int, default=0)
        elif name == "rebin":
            _add_rebinning(command)
        elif name == "init":
            about = "ROOT or Parquet files or folders; and a name in place of thickbrick.yaml"
            add("paths", nargs="*", metavar="FILE", help=about)
            add("--x", metavar="COLUMN", help="the variable to fit, if it is not guessed")
            add("--score", metavar="COLUMN", help="the classifier's output, if it is not guessed")
            add("--tree", metavar="NAME", help="the tree of the nominal events, if not guessed")
        else:
            add("config", nargs="?", default="thickbrick.yaml", help="default: %(default)s")
        if name == "demo":
            about = "H→ττ with all that a search has (the default), or the short H→μμ example"
            add("--analysis", choices=["tautau", "dimuon"], default="tautau", help=about)
        if name in _STEPS:
            add("--output", help="the folder or URL of results, instead of the configuration's")
            about = "so many chunks of each dataset (default 2), into the subfolder 'trial'"
            add("--trial", type=_count, nargs="?", const=2, metavar="CHUNKS", help=about)
        if name in ("run", "accumulate", "apply"):
            add("--fileset", help="instead of the configuration's")
        if name in ("demo", "run", "accumulate", "apply"):
            _add_execution(command)
        if name in ("run", "export", "report"):
            add("--unblind", action="store_true", help="use and show the collision data")
        add("--overwrite", action="store_true", help="replace results that exist")
        add("--verbose", action="store_true", help="show progress and decisions")
        add("--traceback", action="store_true", help="show where an error arose")
    return parser


def _reworded(message: object) -> str:
    return str(import_module(".wording", __package__).reworded(message))


def _show_each_warning_once() -> None:
    shown: set[str] = set()
    default = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, AnalysisWarning):
            default(message, category, *where)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {_reworded(message)}", file=sys.stderr)

    warnings.simplefilter("always", AnalysisWarning)
    warnings.showwarning = show  # type: ignore[assignment]


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a batch node's locale may lack ± and μ
    parser, words = _parser(), list(sys.argv[1:] if argv is None else argv)
    if words and not words[0].startswith("-") and words[0] not in _OTHERS | _STEPS:
        parser.error(f"unknown command {words[0]!r}. {suggestion(words[0], _OTHERS | _STEPS)}")
    arguments = parser.parse_args(words)
    try:
        with warnings.catch_warnings(), showing_progress(arguments.verbose):
            _show_each_warning_once()
            import_module(".commands", __package__).dispatch(arguments)
    except KeyboardInterrupt:
        print("Interrupted. The files that were finished are whole.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.traceback:
            print(getattr(error, "details", ""), end="", file=sys.stderr)
            raise
        hint = f"{type(error).__name__}: {error}\nRun again with --traceback to see where."
        message = _reworded(error) if isinstance(error, InputError) else hint
        print(f"error: {message}", file=sys.stderr)
        return 1
    return 0
