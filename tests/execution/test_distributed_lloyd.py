import helpers
import hist
import numpy as np
import pytest
from coffea import processor
from helpers import (
    quiet,
    runner,
)
from truth import cell_sums, paper_step

import thickbrick_coffea as tb


@pytest.fixture(scope="module")
def toy_files(tmp_path_factory):
    folder, toy, fileset = tmp_path_factory.mktemp("toy"), tb.toy_sample(20_000), {}
    for role, own in (("signal", toy.label), ("background", ~toy.label)):
        path = helpers.write_tree(folder / f"{role}.root", {"x": toy.x[own], "p": toy.p[own]})
        fileset[role] = {"files": {path: "Events"}, "metadata": {"role": role}}
    return fileset, toy, hist.axis.Regular(4, -4, 4, name="x")


def observe_toy(events):
    return tb.Observables(events.x, events.p)


def test_one_distributed_step_is_the_papers(toy_files, client):
    fileset, toy, axis = toy_files
    start, inside = tb.Categorizer(axis, [0.3, 0.6], reject=True), np.abs(toy.x) < 4
    x, p, label = toy.x[inside], toy.p[inside], toy.label[inside]
    run = runner(processor.DaskExecutor(client=client, status=False), chunksize=7000)
    ratio = label.sum() / (~label).sum()
    result = tb.train_distributed(
        run, fileset, observe_toy, start, training_ratio=ratio, max_steps=1, progress=False
    )
    truth = paper_step("kl", axis.index(x), p, np.ones(len(x)), start(x, p), 2, True)
    np.testing.assert_array_equal(result.categorizer(x, p), truth)


@pytest.mark.parametrize("batch_size", [None, 2])
def test_the_loop_converges_to_the_optimum(toy_files, batch_size, capsys):
    fileset, toy, axis = toy_files
    sums = runner()(fileset, tb.TrainingProcessor(observe_toy, axis))
    start, best = (
        tb.Categorizer(axis, [0.2], reject=True),
        tb.train(sums, 1, reject=True, method="exact"),
    )
    result = tb.train_distributed(
        runner(chunksize=5000),
        fileset,
        observe_toy,
        start,
        calibration=tb.calibrate(sums),
        batch_size=batch_size,
    )
    distances = [step.distance for step in result.history]
    assert (np.diff(distances) >= 0).all()
    assert distances[-1] == pytest.approx(best.in_sample.distances["kl"], rel=5e-3)
    # After one epoch of mini-batches, the first full pass is already there.
    assert (distances[0] > 0.995 * distances[-1]) == (batch_size is not None)
    check = tb.TrainingSums.from_arrays(
        toy.x, toy.p, toy.label, axis=axis, categorizer=result.categorizer
    )
    assert tb.evaluate(result.categorizer, check).distances == pytest.approx(
        result.in_sample.distances
    )
    assert "Pass 2" in capsys.readouterr().err


def test_the_loop_keeps_the_limits(toy_files):
    fileset, toy, axis = toy_files
    start = tb.Categorizer(axis, [0.3, 0.92])
    with quiet():
        result = tb.train_distributed(
            runner(), fileset, observe_toy, start, training_ratio=2.4, min_background=600
        )
    background = cell_sums(axis.edges, toy.x, result.categorizer(toy.x, toy.p), 1.0 * ~toy.label, 3)
    assert (background > 0).sum() >= 8
    assert background[background > 0].min() >= 600
