"""The steps of an analysis. Each reads the files of the one before, and writes its own."""

import inspect
import json
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, chdir
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from rich.console import Console

from .. import export
from .._io import remote
from .._io.files import PathLike, exists, starting_at, watching_writes, within, write_text
from .._io.leftovers import remove_files, replacing
from .._util.errors import (
    AnalysisWarning,
    InputError,
    LostDataError,
    check_choice,
    suggestion,
    warn,
)
from .._util.notes import Kind, Note
from .._util.public import unwrap
from .._util.summary import summary_of
from ..binning.grid import Grid
from ..categorizer.by_region import Categorizers
from ..execution.run import run
from ..export.fit_input import CannotExpress, hypotheses_of
from ..fit.description import matches
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates
from ..histograms.provenance import about_other_model
from ..histograms.template_sums import check_template_size
from ..histograms.training_sums import TrainingSums
from ..processors.application import ApplicationProcessor
from ..processors.event_output import EventOutput, is_stamped
from ..processors.training import TrainingProcessor
from ..samples.filesets import load_fileset
from ..samples.metadata import missing_role
from ..training.options import Options
from ..training.paper.lloyd_options import Lloyd
from ..training.record import Record
from ..training.recording import recorded
from ..training.result import TrainingResult
from ..training.scan import scan, with_solved_strength
from ..training.signal_regions import ranges_in
from ..training.train import train
from .config import Columns, Config
from .execution import make_runner, schema_named
from .observers import make_observe
from .preflight import check_files, check_names
from .regions import Region, regions_of
from .wording import reworded

PRODUCTS = {
    "accumulate": "sums.zip",
    "train": "categories.json",
    "apply": "templates.zip",
    "export": "export",
    "report": "report.html",
}


def _cuts_to_apply(result: TrainingResult, choice: str) -> Categorizers:
    """Returns the recommended, the learned or the flat cuts, with that choice in their record."""
    chosen = {
        "recommended": result.recommended_categorizers,
        "learned": result.categorizers,
        "flat": result.flat_categorizers,
    }[choice]
    if chosen is None:
        raise InputError("Training found no flat cuts to compare with. Set cuts: learned.")
    return Categorizers({name: recorded(cuts, {"cuts": choice}) for name, cuts in chosen.items()})


def _lone_or_all(by_region: dict[str, Any]) -> Any:
    """With one signal region, files and calls do without its name."""
    return by_region if len(by_region) > 1 else next(iter(by_region.values()))


def _kind_of(cuts: Categorizers) -> str:
    return unwrap(next(iter(cuts.values()))).stored.kind_of_cuts


@dataclass
class Workflow:
    config: Config
    #: Where the configuration's relative paths start.
    base: PathLike
    output: PathLike
    trial: int | None = None
    unblind: bool = False
    overwrite: bool = False
    _console: Console = field(default_factory=lambda: Console(markup=False, highlight=False))
    #: Why no tool at all got the fit. The report is still worth writing, so it is raised last.
    _unexported: InputError | None = None
    _open: ExitStack = field(default_factory=ExitStack)

    def perform(self, steps: Sequence[str]) -> None:
        for step in steps:
            self._refuse_existing(self._path(step))
        if "accumulate" in steps:
            self._check_training(whole="train" in steps)
        if {"accumulate", "apply"} & set(steps):
            check_names(self.config, self._regions, stored_model(self._model), self._fileset)
            check_files(self.config, self._regions, self._fileset)
        with self._open:
            for step in steps:
                self._console.rule(step)
                getattr(self, f"_{step}")(path := self._path(step))
                self._console.print(f"Wrote {path}", soft_wrap=True)
        if self._unexported:
            raise self._unexported

    def _refuse_existing(self, path: PathLike) -> None:
        if exists(path) and not self.overwrite:
            raise InputError(f"{path} exists. Pass --overwrite, or another --output.")

    def _save(self, product: Any, path: PathLike) -> None:
        """Another run may have written the same file since this one began."""
        with watching_writes(self.overwrite):
            product.save(path)

    def _path(self, step: str) -> PathLike:
        return within(self.output, PRODUCTS[step])

    def _product(self, step: str) -> PathLike:
        if not exists(path := self._path(step)):
            raise InputError(f"There is no {path} yet. Run `thickbrick-coffea {step}` first.")
        return path

    def _place(self, url: str) -> str:
        return str(starting_at(self.base, url))

    @property
    def _local_base(self) -> Path:
        """Code is never fetched from a URL."""
        return Path.cwd() if remote.is_url(self.base) else Path(self.base)

    @cached_property
    def _regions(self) -> dict[str, Region]:
        return regions_of(self.config)

    @property
    def _signal_regions(self) -> dict[str, Region]:
        return {name: region for name, region in self._regions.items() if not region.is_control}

    @cached_property
    def _observe(self) -> Any:
        return make_observe(self.config, self._regions, self._local_base)

    @cached_property
    def _fileset(self) -> dict[str, Any]:
        config = self.config
        source = self._place(config.fileset) if isinstance(config.fileset, str) else config.fileset
        with chdir(self._local_base):
            return load_fileset(
                source, roles=config.roles, metadata=config.metadata, treename=config.treename
            )

    @cached_property
    def _runner(self) -> Any:
        options = self.config.execution
        if options.checkpoints:
            options = options.model_copy(update={"checkpoints": self._place(options.checkpoints)})
        usual = "BaseSchema" if isinstance(self.config.observe, Columns) else "NanoAODSchema"
        schema = schema_named(self.config.events_schema or usual)
        code = [self._observe, *map(self._place, options.ship)]
        return self._open.enter_context(make_runner(options, schema, self.trial, code))

    @property
    def _reading(self) -> dict[str, Any]:
        controls = {name: r.axes for name, r in self._regions.items() if r.is_control}
        options = self.config.model_dump(
            include={"luminosity", "generator_weight", "sentinels", "eft_coefficients"}
        )
        return options | {"control_regions": controls}

    @cached_property
    def _model(self) -> FitModel | None:
        if (given := self.config.model) is None:
            return None
        for key in given:
            check_choice("key under model:", key, inspect.signature(FitModel).parameters)
        return FitModel(**given)

    @cached_property
    def _training_processor(self) -> TrainingProcessor:
        axes = {name: region.axes for name, region in self._signal_regions.items()}
        return TrainingProcessor(
            self._observe, axes, **self._reading, **self.config.accumulate.model_dump()
        )

    @property
    def _training_options(self) -> dict[str, Any]:
        options = self.config.train.model_dump(exclude={"categories"})
        if (lloyd := options.pop("lloyd")) is not None:
            options["method"] = Lloyd(**lloyd)
        return options | {"model": self._model}

    def _check_training(self, whole: bool) -> None:
        """What would otherwise only fail after the long pass."""
        options: dict[str, Any] = {**self._training_options, "model": stored_model(self._model)}
        del options["mismodelling"]  # it is of the whole fit, and the configuration has checked it
        layouts = [each.layout for each in unwrap(self._training_processor).all_regions]
        grids = {layout.region: layout.grid for layout in layouts}
        for name, region in self._signal_regions.items():
            options["regions"] = ranges_in(name, self.config.train.regions, self._signal_regions)
            try:
                Options.of(grids[name], categories=region.categories, **options)
                if not isinstance(region.categories, str):
                    check_template_size(region.categories, grids[name].size)
            except InputError as error:
                place = f"For {region.key}: " if self.config.signal_regions else ""
                raise InputError(f"{place}{error}") from None
        is_auto = any(region.categories == "auto" for region in self._signal_regions.values())
        cross_fit = self.config.apply.cross_fit
        if cross_fit is None:
            cross_fit = any(r.columns.get("features") for r in self._signal_regions.values())
        if whole and self.config.accumulate.folds < (3 if cross_fit else 1 + is_auto):
            raise InputError(
                "categories: auto needs 2 folds, and apply.cross_fit 3, which is the default with "
                "features. Raise accumulate.folds."
            )
        roles = {name: spec["metadata"].get("role") for name, spec in self._fileset.items()}
        observe = self.config.observe
        if isinstance(observe, Columns) and (observe.label is not None or observe.signals):
            return
        unknown = [name for name, role in roles.items() if role is None]
        if unknown and isinstance(observe, Columns):
            raise missing_role(unknown[0])
        needs_both = whole and not unknown and not (self.config.model or {}).get("measure")
        for role in ("signal", "background") if needs_both else ():
            if role not in roles.values():
                raise InputError(f"No dataset has the role {role!r}. Give it to one, under roles.")

    def _show(self, result: Any, heading: str = "") -> None:
        """Prints a result with its notes. Its warnings have been printed already."""
        summary = summary_of(result)
        notes = (Note.of(note) for note in summary.notes if note not in result.warnings)
        lines = [note for note in notes if not note.is_warning and note.kind != Kind.FOR_PYTHON]
        lines += [note for note in getattr(result, "notes", ()) if note not in lines]
        title = reworded(heading + summary.title)
        self._console.print(replace(summary, title=title, notes=list(map(reworded, lines))))

    def _accumulate(self, path: PathLike) -> None:
        sums = run(self._runner, self._fileset, self._training_processor)
        self._save(sums, path)
        processes = {record.dataset.process for record in unwrap(sums).records}
        warn(
            f"observe.signals: {pattern!r} matches no process. {suggestion(pattern, processes)}"
            for pattern in getattr(self.config.observe, "signals", ())
            if not any(matches(name, [pattern]) for name in processes)
        )
        for name in self.config.signal_regions or [""]:
            self._show(sums.regions.get(name, sums), f"{name}: " if name else "")

    def _by_signal_region(self, stored: dict[str, Any]) -> dict[str, Any] | None:
        """Returns what a file holds for each signal region, or None if it is of other regions."""
        names = list(self._signal_regions)
        if len(names) == len(stored) == 1:  # a lone region may have had any name
            return dict(zip(names, stored.values(), strict=True))
        return {name: stored[name] for name in names} if set(names) == set(stored) else None

    def _sums(self) -> TrainingSums:
        sums = TrainingSums.load(path := self._product("accumulate"))

        def outdated(what: str) -> InputError:
            return InputError(f"{path} has {what} than the configuration. Accumulate again.")

        layouts = [region.layout for region in unwrap(sums).all_regions]
        grids = self._by_signal_region({a.region: a.grid for a in layouts if not a.control})
        controls = {layout.region for layout in layouts if layout.control}
        if grids is None or controls != set(self.config.control_regions):
            raise outdated("other regions")
        for name, region in self._signal_regions.items():
            if not grids[name].same_bins(Grid.of(region.axes, clamp=self.config.accumulate.clamp)):
                raise outdated("other axes")
        datasets = (record.dataset for record in unwrap(sums).records)
        filled_at = {d.luminosity for d in datasets if d.luminosity and not d.own_luminosity}
        if isinstance(given := self.config.luminosity, dict):
            stale = not filled_at <= set(given.values())
        else:  # sums of several luminosities were added by hand
            stale = len(filled_at) == 1 and filled_at != {given}
        if stale:
            raise outdated("another luminosity")
        return sums

    def _train(self, path: PathLike) -> None:
        counts = {name: region.categories for name, region in self._signal_regions.items()}
        with self._console.status("Training"):
            result = train(self._sums(), _lone_or_all(counts), **self._training_options)
        self._show(result)
        choice = self.config.cuts
        cuts = _cuts_to_apply(result, choice) if choice else result.categorizers
        self._save(_lone_or_all(cuts), path)
        if choice:
            self._console.print(f"With cuts: {choice}, {_kind_of(cuts)} are applied.")
        elif result.recommended is not result.categorizer:
            self._console.print("The learned cuts are applied, unless you set cuts: recommended.")

    def _cuts(self) -> Categorizers:
        cuts = self._by_signal_region(Categorizers.load(path := self._product("train")))
        if cuts is None:
            raise InputError(f"{path} has other regions than the configuration. Train again.")
        record = next(iter(cuts.values())).training
        saved = record.get("cuts", "learned")
        if record and saved != (self.config.cuts or "learned"):
            raise InputError(
                f"{path} holds the {saved} cuts. Set cuts: {saved}, or run `thickbrick-coffea "
                "train --overwrite`, which reads no events."
            )
        warn(about_other_model(record, self._model.to_dict()) if self._model else [])
        return Categorizers(cuts)

    def _event_output(self) -> EventOutput | None:
        if (events := self.config.apply.events) is None:
            return None
        default = within(self.output, "events")
        if events.directory is None and exists(default):
            self._refuse_existing(default)
            if not self.config.execution.checkpoints:
                remove_files(default, is_stamped)
        place = default
        if events.directory is not None:
            place = self._place(events.directory) + ("/trial" if self.trial else "")
        return EventOutput(place, format=events.format, columns=events.columns)

    def _apply(self, path: PathLike) -> None:
        processor = ApplicationProcessor(
            self._observe,
            self._cuts(),
            events=self._event_output(),
            **self._reading,
            **self.config.apply.model_dump(exclude={"events"}),
        )
        try:
            templates = run(self._runner, self._fileset, processor)
        except LostDataError as error:
            error.result.save(rescued := within(self.output, "templates-with-lost-data.zip"))
            raise InputError(f"{error} All that was read is in {rescued}.") from error
        self._save(templates, path)
        for name in self.config.signal_regions or [""]:
            self._show(templates.regions.get(name, templates))

    def _templates(self) -> Templates:
        templates = Templates.load(path := self._product("apply"))
        regions = templates.regions or {"": templates}
        applied = {n: r.categorizer for n, r in regions.items() if not unwrap(r).layout.control}
        if self._by_signal_region(applied) != self._cuts():
            raise InputError(f"{path} was filled before the last training. Apply again.")
        return templates

    def _export(self, folder: PathLike) -> None:
        """A tool that cannot hold the model is left out, with a warning."""
        cuts = self._cuts()
        tools = [name for name in self.config.export if name != "correctionlib"]
        templates = self._templates() if tools else None
        refusals = {}
        with replacing(self.output, PRODUCTS["export"], self.overwrite):
            for tool in tools:
                try:
                    self._export_fit(tool, templates, folder)
                except CannotExpress as error:
                    refusals[tool] = error
            if self.config.cuts:
                # A pyhf workspace has no place for a comment.
                write_text(within(folder, "cuts.txt"), f"These files are of {_kind_of(cuts)}.\n")
            if "correctionlib" in self.config.export:
                corrections = export.correction_set(_lone_or_all(cuts))
                corrections.description += f": {_kind_of(cuts)}" if self.config.cuts else ""
                text = corrections.model_dump_json(exclude_unset=True)
                write_text(within(folder, "correctionlib.json"), text)
        if refusals and len(refusals) == len(tools):
            self._unexported = refusals[tools[0]]
        warn(f"There is NO EXPORT for {tool}. {error}" for tool, error in refusals.items())

    def _export_fit(self, tool: str, templates: Any, folder: PathLike) -> None:
        options: dict[str, Any] = {"unblind": self.unblind, "model": self._model}
        if tool == "uhi":
            histograms = export.uhi_histograms(templates, unblind=self.unblind)
            write_text(within(folder, "histograms.json"), json.dumps(histograms))
            return
        if tool != "pyhf":
            write = export.combine_datacard if tool == "combine" else export.cabinetry_config
            write(templates, within(folder, tool), overwrite=self.overwrite, **options)
            return
        workspace = export.pyhf_workspace(templates, **options)
        write_text(within(folder, "workspace.json"), json.dumps(workspace, indent=1))
        if len(hypotheses_of(templates, self._model)) > 1:
            patches = export.pyhf_patchset(templates, **options)
            write_text(within(folder, "patchset.json"), json.dumps(patches, indent=1))

    def _report(self, path: PathLike) -> None:
        from ..report import write_html

        sums = self._sums()
        cuts = self._cuts()
        categorizer = next(iter(cuts.values()))
        templates = self._templates() if exists(self._path("apply")) else None
        strength = Record.of(categorizer).solved_signal_strength
        options = with_solved_strength(self._training_options, strength)
        if isinstance(options["method"], Lloyd):
            options["method"] = replace(options["method"], start="quantiles")
        counts = sorted({*range(1, min(categorizer.categories + 3, 7)), categorizer.categories})
        # With a fit, several outputs or several regions, so many more trainings would take minutes.
        with_fit = self._model and (self._model != FitModel() or unwrap(sums).has_shifts)
        quick = not (unwrap(sums).outputs or with_fit or len(cuts) > 1)
        with self._console.status("Drawing"), warnings.catch_warnings():
            warnings.simplefilter("ignore", AnalysisWarning)  # about trainings that nobody will use
            write_html(
                path,
                _lone_or_all(cuts),
                sums,
                templates,
                scan=scan(sums, counts, **options) if quick else None,
                **self.config.report.model_dump(),
                title=self.config.title,
                model=self._model,
                unblind=self.unblind,
                overwrite=self.overwrite,
            )
