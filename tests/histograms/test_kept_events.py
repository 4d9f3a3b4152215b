"""The kept events of all datasets fit in one total, without bias and in any order."""

import operator
from functools import reduce

import numpy as np
import pytest
from helpers import AXIS, CLASSES, bare_events, classified, runner, write_tree

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.histograms.kept_events import CAP, views_of
from thickbrick_coffea.processors.output import find_outputs
from thickbrick_coffea.training.problem.events import OutputEvents

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
SAMPLE = classified(0, 3000)
WEIGHT = SAMPLE.weight * np.random.default_rng(0).lognormal(0, 0.5, len(SAMPLE.x))
ON_AXIS = (SAMPLE.x >= 110) & (SAMPLE.x < 140)
#: Each process is divided into three datasets of uneven size.
DATASETS = {
    f"{name}{i}": rows
    for name in CLASSES
    for i, rows in enumerate(np.split(np.flatnonzero(SAMPLE.process == name), [30, 600]))
}


def role_of(name):
    return "signal" if name.startswith(("ggH", "VBF")) else "background"


def filled(step, name, rows, first_id=0):
    score = {output: values[rows] for output, values in SAMPLE.score.items()}
    events = tb.Observables(SAMPLE.x[rows], score, weight=WEIGHT[rows], event_id=rows + first_id)
    return step.fill(bare_events(len(rows), {"dataset": name, "role": role_of(name)}), events)


def tables_of(sums):
    return [item for part in unwrap(sums).parts for item in part.tables.items()]


def megabytes(sums):
    return sum(table.nbytes for _, table in tables_of(sums)) / 1e6


def assert_same_events(first, second):
    for one, other in zip(tables_of(first), tables_of(second), strict=True):
        columns = zip(views_of(*one)["nominal"], views_of(*other)["nominal"], strict=True)
        for column, again in columns:
            np.testing.assert_array_equal(column, again)


@pytest.mark.parametrize(("each", "total"), [(32, 0.7), (0.12, 0.7), (0.1, 0.2), (32, 0.02)])
def test_the_total_holds_whatever_the_chunks_and_their_order(each, total):
    step = tb.TrainingProcessor(None, AXIS, kept_megabytes=each, total_kept_megabytes=total)
    whole = step.postprocess([filled(step, *dataset) for dataset in DATASETS.items()])
    assert total / 3 < megabytes(whole) <= total
    assert max(table.nbytes for _, table in tables_of(whole)) <= each * 1e6

    outputs = [
        output
        for name, rows in DATASETS.items()
        for chunk in np.array_split(rows, 4)
        for output in find_outputs(filled(step, name, chunk))
    ]
    random = np.random.default_rng(1)
    while len(outputs) > 1:
        (key, first), (_, second) = (outputs.pop(random.integers(len(outputs))) for _ in range(2))
        outputs.append((key, merged := first + second))
        held = sum(table.nbytes for part in merged.sums.values() for table in part.tables.values())
        assert held <= 2 * total * 1e6
    assert_same_events(whole, step.postprocess(dict(outputs)))

    separate = (step.postprocess(filled(step, *dataset)) for dataset in DATASETS.items())
    assert_same_events(whole, reduce(operator.add, separate))


@pytest.mark.parametrize(("total", "joins_strata"), [(0.2, False), (0.02, True)])
def test_the_kept_weights_are_unbiased(total, joins_strata):
    step = tb.TrainingProcessor(None, AXIS, total_kept_megabytes=total)
    names = ["DY2", "top2"]
    estimates = []
    for trial in range(60):
        sums = step.postprocess([filled(step, n, DATASETS[n], trial * 10**6) for n in names])
        views = [views_of(*item)["nominal"] for item in tables_of(sums)]
        # The outputs are in the order of their names, so ggH is the third.
        estimates.append([[v.weight.sum(), v.weight @ (v.outputs[2] > 0.25)] for v in views])
    assert all((table[0, CAP] < 4) == joins_strata for _, table in tables_of(sums))
    weights = WEIGHT * ON_AXIS, WEIGHT * ON_AXIS * (SAMPLE.score["ggH"] > 0.25)
    truth = [[weight[DATASETS[name]].sum() for weight in weights] for name in names]
    error = np.std(estimates, axis=0) / len(estimates) ** 0.5
    assert (error < 0.05 * np.array(truth)).all()
    assert (np.abs(np.mean(estimates, axis=0) - truth) < 3.5 * error).all()


def test_regions_share_the_total_and_training_says_what_is_lost(tmp_path):
    fileset = {}
    for name, rows in DATASETS.items():
        table = {"mass": SAMPLE.x, "w": WEIGHT, "event": np.arange(len(WEIGHT)), **SAMPLE.score}
        path = write_tree(tmp_path / f"{name}.root", {k: v[rows] for k, v in table.items()})
        fileset[name] = {"files": {path: "Events"}, "metadata": {"role": role_of(name)}}

    def observe(events):
        score = {name: events[name] for name in CLASSES}
        return {
            region: tb.Observables(events.mass, score, weight=events.w, mask=events.event % 2 == i)
            for i, region in enumerate(("even", "odd"))
        }

    step = tb.TrainingProcessor(observe, {"even": AXIS, "odd": AXIS}, total_kept_megabytes=0.6)
    sums = tb.run(runner(chunksize=1200), fileset, step)
    for name, region in runner()(fileset, step).regions.items():
        assert 0.15 < megabytes(region) <= 0.3
        assert_same_events(region, sums.regions[name])

    sums.save(tmp_path / "sums.zip")
    even = tb.TrainingSums.load(tmp_path / "sums.zip").regions["even"]
    assert_same_events(even, sums.regions["even"])
    kept = accepted = 0
    for name, item in zip(sorted(DATASETS), tables_of(even), strict=True):
        rows = DATASETS[name]
        if item[1][0, CAP] < 1e9:
            kept += len(views_of(*item)["nominal"].bin)
            accepted += ON_AXIS[rows[rows % 2 == 0]].sum()
    (note,) = OutputEvents(unwrap(even)).notes
    assert note.startswith(f"Only {kept:,} of the {accepted:,} events") and kept < accepted
    assert "total_kept_megabytes" in note


@pytest.mark.parametrize("total", [0, -1, np.inf, "1 GB"])
def test_a_total_must_be_a_positive_number(total):
    with pytest.raises(tb.InputError, match="total_kept_megabytes must be a finite number"):
        tb.TrainingProcessor(None, AXIS, total_kept_megabytes=total)
