"""`rebin_datacard`: a reader and a writer around `train`."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .._io.files import (
    KeptOpen,
    PathLike,
    atomic,
    refuse_existing,
    refuse_unmarked,
    watching_writes,
)
from .._io.text_files import read_bytes
from .._util.arrays import Array
from .._util.errors import (
    AnalysisWarning,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    listing,
    warn,
)
from .._util.logs import Progress
from .._util.notes import Kind, Note, by_severity, once_each, warning
from .._util.public import unwrap, wrap
from ..categorizer.by_region import Categorizers
from ..histograms.training_sums import TrainingSums
from ..training.options import DEFAULT_MAX_MC_UNCERTAINTY
from ..training.result import TrainingResult
from ..training.train import train
from .card import Card
from .comparison import Binning, BinningFigures, Comparison
from .fit import CardChannel, model_of
from .result import NEW, OLD, OUTPUTS, RebinnedCard, write_report
from .shapes import SHAPES_FILE, write_shapes
from .source import Source


def rebin_datacard(
    datacard: PathLike,
    output: PathLike,
    *,
    channels: Sequence[str] | None = None,
    max_bins: int | None = None,
    min_background: float = 0.0,
    max_mc_uncertainty: float | None = DEFAULT_MAX_MC_UNCERTAINTY,
    min_events: Mapping[str, float] | None = None,
    signal_strength: float | str = 1.0,
    keywords: Mapping[str, object] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> RebinnedCard:
    """Chooses the bins of a Combine datacard's channels as one fit, and writes the rebinned card.

    Args:
        datacard: The path of a card whose histograms are finely binned.
        output: The local folder for `datacard.txt`, its shapes, `edges.json` and `report.html`.
        channels: The names of those to rebin, by default all. The others enter the fit as they are.
        max_bins: The most bins in any one of them.
        min_background: As for `train`, in each bin.
        max_mc_uncertainty: Likewise.
        min_events: Likewise.
        signal_strength: As for `train`.
        keywords: The values of the $ keywords in the `shapes` lines, as `{"MASS": 125}`.
        overwrite: Whether the files of an earlier run may be replaced.
        progress: Whether work that takes long shows its steps on the terminal.

    Returns:
        The new edges, and what they achieve beside the rules and the bins as they were.
    """
    if "://" in str(output):
        raise InputError("Combine reads a card from a local folder, so give one as the output.")
    folder, steps = Path(output), Progress(check_flag("progress", progress))
    refuse_existing([folder / name for name in OUTPUTS], overwrite)
    for name in OUTPUTS[:2]:
        refuse_unmarked(folder / name, folder / "edges.json")
    most = None if max_bins is None else check_count("max_bins", max_bins, 1, 10_000)
    source = Source(Card(Path(datacard)), keywords or {}, steps)
    card = source.card
    inputs = [card.path, *source.files.paths.values()]
    if any((folder / name).resolve() == path.resolve() for name in OUTPUTS for path in inputs):
        raise InputError(f"{folder} holds the card that is to be rebinned. Give another folder.")
    named = [channels] if isinstance(channels, str) else channels
    wanted = [check_choice("channel", name, card.channels) for name in named or card.channels]
    candidates = {
        name: channel.candidate_edges()
        for name, channel in source.channels.items()
        if name in wanted and channel.size > 1
    }
    if not candidates:
        raise InputError(
            f"{card.path}: none of {listing(wanted)} has a histogram of several bins to merge."
        )
    model, notes = model_of(source.channels)
    options: dict[str, Any] = {
        "min_background": min_background,
        "max_mc_uncertainty": max_mc_uncertainty,
        "min_events": min_events,
        "signal_strength": signal_strength,
    }
    comparison = Comparison(source.channels, unwrap(model), card.with_mc_statistics)
    if not isinstance(signal_strength, str):
        # This takes much memory for a while, which is still free before the training.
        comparison.linear_as_they_were(check_positive("signal_strength", signal_strength))
    result = _trained(source.channels, candidates, most, model=model, progress=progress, **options)
    new, strength = _binning(source.channels, result.categorizers), result.signal_strength
    steps("Comparing the binnings")
    assert result.significance is not None
    figures = {NEW: comparison.of(new, strength, result.significance)}
    for name, cuts in result.rival_categorizers.items():
        binning = _binning(source.channels, cuts)
        figures[name] = comparison.of(binning, strength, result.rivals[name])
    figures[OLD] = comparison.as_they_were(new, strength, figures[NEW])
    notes += source.notes + list(_about_figures(source, figures))
    # A card's variable may be a mass, and its axis is what it is.
    irrelevant = Kind.BACKWARDS, Kind.COARSE
    notes += [note for note in map(Note.of, result.warnings) if note.kind not in irrelevant]
    remarks = by_severity([*notes, *result.notes])
    rebinned = RebinnedCard(
        datacard=folder / OUTPUTS[0],
        edges={n: c.shapes.edges[new[n]].tolist() for n, c in source.channels.items() if c.shapes},
        figures=figures,
        signal_strength=strength,
        **{key: once_each(texts) for key, texts in remarks.items()},
    )
    with watching_writes(overwrite):
        _write(source, new, rebinned, steps)
    write_report(source.channels, new, rebinned, overwrite)
    warn(rebinned.warnings)
    return rebinned


def _trained(
    channels: Mapping[str, CardChannel], candidates: Binning, most: int | None, **options: Any
) -> TrainingResult:
    regions = (channel.sums(candidates.get(name)) for name, channel in channels.items())
    first, *others = sorted(regions, key=lambda region: region.layout.control)
    first.others = others
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        result = train(wrap(TrainingSums, first), **options)
        if most and max(cuts.categories for cuts in result.categorizers.values()) > most:
            result = train(wrap(TrainingSums, first), most, **options)
    return result


def _binning(channels: Mapping[str, CardChannel], cuts: Categorizers) -> dict[str, Array]:
    binning = {name: np.arange(channel.size + 1) for name, channel in channels.items()}
    for name, categorizer in cuts.items():
        size = channels[name].size
        inner = np.rint(np.ravel(unwrap(categorizer).stored.thresholds).clip(0, 1) * size)
        binning[name] = np.unique(np.r_[0, inner, size]).astype(int)
    return binning


def _about_figures(source: Source, figures: Mapping[str, BinningFigures]) -> Iterator[Note]:
    with_shapes = [name for name, channel in source.channels.items() if channel.shapes]
    if without := [name for name in with_shapes if name not in source.card.with_mc_statistics]:
        yield warning(
            f"No autoMCStats line is for {listing(without, 20)}, so the fit takes the simulation "
            "there as exact. The achieved Z is that with such a line: add one."
        )
    if figures[OLD].limit is None:
        yield Note(
            "The bins as they were are too many to fit, so their claim is extrapolated. It is "
            "likely too low."
        )
    if figures[OLD].achieved.value > sum(figures[NEW].achieved):
        yield warning("The bins as they were achieve more. If they meet your guards, keep them.")


def _write(source: Source, binning: Binning, rebinned: RebinnedCard, progress: Progress) -> None:
    """No file appears before all are complete."""
    folder = rebinned.datacard.parent
    shapes = KeptOpen()
    with_shapes = {name: c.shapes for name, c in source.channels.items() if c.shapes}
    write_shapes(shapes, with_shapes, binning, progress)
    contents = {
        SHAPES_FILE: shapes.getvalue(),
        "edges.json": json.dumps(rebinned.edges, indent=1).encode(),
        rebinned.datacard.name: source.card.with_shapes(source.shapes_lines),
    }
    for name, path in source.copies.items():
        if not (folder / name).exists() or read_bytes(folder / name) != read_bytes(path):
            refuse_unmarked(folder / name, folder / "edges.json")
            contents[name] = read_bytes(path)
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(atomic(folder / name)).write(content)
