"""What each command does with its arguments."""

import json
import shlex
from argparse import Namespace
from importlib import resources
from pathlib import Path

from .._io.files import (
    PathLike,
    exists,
    folder_of,
    refuse_existing,
    refuse_unmarked,
    starting_at,
    watching_writes,
    within,
    write_text,
)
from .._io.remote import is_url
from .._util.errors import InputError, listing
from ..samples.filesets import is_event_file, split_tree
from .config import load_config
from .first_configuration import filled_in, first_configuration
from .workflow import PRODUCTS, Workflow


def _packaged(package: str, name: str) -> str:
    return resources.files(package).joinpath(name).read_text("utf-8")


def _analyse(
    arguments: Namespace, path: PathLike, steps: list[str], output: PathLike | None
) -> None:
    config, flags, base = load_config(path), vars(arguments), folder_of(path)
    chosen = {key: flags[key] for key in ("executor", "workers", "scheduler") if flags.get(key)}
    if chosen.get("executor", "dask") != "dask":
        if "scheduler" in chosen:
            raise InputError("--scheduler is a dask scheduler. Leave out --executor.")
        chosen["scheduler"] = None
    config.execution = config.execution.model_copy(update=chosen)
    if flags.get("fileset"):
        config.fileset = str(starting_at(Path.cwd(), arguments.fileset))
    output = output or starting_at(base if is_url(path) else Path(path).parent, config.output)
    trial = flags.get("trial")
    output = within(output, "trial") if trial else output
    unblind = flags.get("unblind", False)
    Workflow(config, base, output, trial, unblind, arguments.overwrite).perform(steps)


def _demo(arguments: Namespace) -> None:
    from ..demo.synthetic import write_samples
    from ..demo.tautau_events import write_tautau_samples

    write, network = {
        "tautau": (write_tautau_samples, "tautau_network.json"),
        "dimuon": (write_samples, "classifier.json"),
    }[arguments.analysis]

    if is_url(arguments.output):
        raise InputError("The demo writes code for you to edit, so give --output a local folder.")
    folder = Path(arguments.output)
    refuse_existing([folder], arguments.overwrite)
    code = f"{arguments.analysis}.py", network
    for name in ("datasets.json", *code):
        refuse_unmarked(folder / name, folder / "thickbrick.yaml")
    demo = f"{__name__.partition('.')[0]}.demo"
    write_text(folder / "thickbrick.yaml", _packaged(demo, f"{arguments.analysis}.yaml"))
    print(f"Writing synthetic NanoAOD files to {folder / 'example_data'}")
    fileset = write(folder, events=arguments.events, seed=arguments.seed)
    write_text(folder / "datasets.json", json.dumps(fileset, indent=2) + "\n")
    for name in code:
        write_text(folder / name, _packaged(demo, name))
    _analyse(arguments, folder / "thickbrick.yaml", list(PRODUCTS), None)


def _init(arguments: Namespace) -> None:
    files = [
        path
        for path in arguments.paths
        if is_event_file(split_tree(path)[0]) or path.endswith("/") or Path(path).is_dir()
    ]
    config, *others = [path for path in arguments.paths if path not in files] or ["thickbrick.yaml"]
    if others or (exists(config) and not config.lower().endswith((".yaml", ".yml"))):
        raise InputError(
            f"{listing([config, *others])}: these are no ROOT or Parquet files by their names. "
            "Convert or rename them. Beside those, name at most one configuration, as a .yaml file."
        )
    text = _packaged(__name__.rpartition(".")[0], "starter.yaml")
    refuse_existing([config], arguments.overwrite)
    command = shlex.join(["thickbrick-coffea", "run", config]).removesuffix(" thickbrick.yaml")
    if not files:
        write_text(config, text)
        print(f"Wrote {config}. Edit it, then try: {command} --trial")
        return
    refuse_existing([listed := within(folder_of(config), "datasets.json")], arguments.overwrite)
    refuse_unmarked(listed, config)
    first = first_configuration(files, {"x": arguments.x, "score": arguments.score}, arguments.tree)
    with watching_writes(arguments.overwrite):
        write_text(config, filled_in(text, first.values))
        write_text(listed, json.dumps(first.fileset, indent=2, ensure_ascii=False) + "\n")
    print(f"Wrote {config} and {listed}. Please check these guesses:", *first.guesses, sep="\n- ")
    if first.questions:
        print("These are too doubtful to guess. Please settle:", *first.questions, sep="\n- ")
    print(f"Then run: {command}")


def _rebin(arguments: Namespace) -> None:
    from ..datacards.rebin import rebin_datacard

    general = "command", "verbose", "traceback"
    options = {name: value for name, value in vars(arguments).items() if name not in general}
    options["keywords"] = dict(options.get("keywords", ()))
    try:
        options["min_events"] = {name: float(n) for name, n in options.get("min_events", ())}
    except ValueError:
        raise InputError("--min-events needs a number after each =, as in top=10.") from None
    rebinned = rebin_datacard(**options)
    print(f"{rebinned}\nWrote {rebinned.datacard}, with its shapes, edges.json and report.html")


def dispatch(arguments: Namespace) -> None:
    if arguments.command == "init":
        _init(arguments)
    elif arguments.command == "rebin":
        _rebin(arguments)
    elif arguments.command == "toy":
        from ..report.toy_figures import draw_toy_figures

        options = arguments.events, arguments.seed, arguments.overwrite
        for path in draw_toy_figures(arguments.output, *options):
            print(f"Wrote {path}")
    elif arguments.command == "demo":
        _demo(arguments)
    else:
        steps = list(PRODUCTS) if arguments.command == "run" else [arguments.command]
        _analyse(arguments, arguments.config, steps, arguments.output)
