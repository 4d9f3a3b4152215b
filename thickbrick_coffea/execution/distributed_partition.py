"""Lloyd's algorithm on the vector of purities, with a pass over the data for each step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.notes import by_severity, warning
from .._util.public import unwrap, wrap
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import StoredThresholds, Thresholds
from ..fit.model import FitModel
from ..histograms.by_dataset import SUMW
from ..histograms.dense import BACKGROUND, BACKGROUND_VARIANCE, QUANTITIES, SIGNAL, SIGNAL_VARIANCE
from ..histograms.template_sums import TemplateSums
from ..histograms.yields import RegionYields
from ..samples.records import NOMINAL
from ..training.cuts.centres import positive, response_of
from ..training.cuts.search import CellRequirements
from ..training.diagnostics import about_cells
from ..training.evaluation import CellYields, Evaluation
from ..training.outcome import RegionResult
from ..training.paper.lloyd_runs import LloydRun
from ..training.problem.response import Jacobian
from ..training.result import TrainingResult

#: Fills the templates of the simulation with a categorizer.
Fill = Callable[[Categorizer], TemplateSums]


def _cells(region: RegionYields, processes: list[str]) -> tuple[Array, Array]:
    """The yields by bin, category and process, and the sums by quantity, bin and category."""
    shape = region.grid.size, region.categories
    yields, sums = np.zeros((*shape, len(processes))), np.zeros((QUANTITIES, *shape))
    for process in (process for process in region.yields if process.role != "data"):
        if process.process not in processes:
            raise InputError(
                f"start was not trained on the process {process.process!r}, but on "
                f"{listing(processes, 20)}. "
                "Train it on this fileset."
            )
        nominal = process.sums[NOMINAL].swapaxes(1, 2)
        yields[..., processes.index(process.process)] += nominal[SUMW]
        sums[
            [SIGNAL, SIGNAL_VARIANCE]
            if process.role == "signal"
            else [BACKGROUND, BACKGROUND_VARIANCE]
        ] += nominal
    return yields, sums


def partition_by_passes(
    fill: Fill,
    start: StoredThresholds,
    requirements: CellRequirements,
    strength: float,
    run: LloydRun,
    say: Callable[[str], None],
) -> TrainingResult:
    """A bin whose step breaks a requirement keeps its rows, and the best set of all is kept."""
    combination, saved = start.combination, start.training.get("model")
    assert combination is not None
    if not isinstance(saved, dict) or start.bin_edges or combination.scales:
        raise InputError("start must be a result of `train` for several strengths, without rebin.")
    model, first = FitModel(**cast(Any, saved)), combination.sets[0]
    processes = list(dict.fromkeys(combination.classes))
    members = 1.0 * np.equal.outer(processes, combination.classes)
    closed = ~np.any(first.rows, axis=-1)

    def categorizer(rows: Array) -> Categorizer:
        updated = first.model_copy(
            update={"rows": tuple(tuple(map(tuple, row)) for row in rows.tolist())}
        )
        changes = {
            "combination": combination.model_copy(update={"sets": (updated,)}),
            "fold_thresholds": (),
        }
        return wrap(Categorizer, Thresholds(start.model_copy(update=changes)))

    rows, latest, best = np.array(first.rows), None, None
    while True:
        templates = fill(categorizer(rows))
        region = templates.for_the_fit()[0].with_signal_times(lambda _: strength)
        response = response_of(region, unwrap(model), Jacobian(unwrap(model), [region]), processes)
        yields, sums = _cells(region, processes)
        moved = 0.0
        if latest is not None:
            broken = requirements.broken(sums).any(axis=1) & ~requirements.broken(latest[2]).any(
                axis=1
            )
            rows[broken] = latest[0][broken]
            yields[broken] = latest[1][broken]
            sums[:, broken] = latest[2][:, broken]
            shares = divide(
                np.abs(yields - latest[1]).sum(axis=(0, 1)), np.abs(yields).sum(axis=(0, 1))
            )
            moved = float(shares.max() / 2)
        latest, precision = (rows, yields, sums), response.fitted(yields)[0]
        if best is None or precision > best[0]:
            best = precision, rows, sums
        say(f"Pass {len(run.steps) + 1}: mean error {best[0] ** -0.5:.6g}, {moved:.2%} reassigned")
        if not run.goes_on(best[0], moved, rows):
            break
        signal = {process.process for process in region.yields if process.role == "signal"}
        factors = np.array([strength if name in signal else 1.0 for name in processes])
        with_rejected = np.pad(yields, [(0, 0), (int(start.reject), 0), (0, 0)])
        rows = positive(response.step(with_rejected, start.reject)[1] * factors @ members, closed)

    in_sample = CellYields(best[2], best[2].sum(axis=-1), True, None)
    notes = about_cells(in_sample, start.categories, requirements, start.grid)
    return TrainingResult(
        categorizers=Categorizers({"": categorizer(best[1])}),
        method="lloyd",
        reason=f"Lloyd's algorithm on all purities, over the data; stopped: {run.stopped}.",
        signal_strength=strength,
        regions={"": RegionResult(wrap(Evaluation, in_sample))},
        model=model,
        history=run.steps,
        stopped=run.stopped,
        **by_severity([*notes, *map(warning, templates.warnings)]),
    )
