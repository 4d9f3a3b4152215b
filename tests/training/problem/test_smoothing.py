"""Smoothed yields, against the densities that the events were drawn from."""

import hist
import numpy as np
import pytest
from scipy.special import expit, logit
from scipy.stats import norm

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.samples.parameters import Parameters
from thickbrick_coffea.training.problem.simulation import Simulation

AXIS = hist.axis.Regular(8, 0, 8)
EVENTS = 4000


def tails(seed):
    """The background above a tight cut in each bin: raw, smoothed and true."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 8, 2 * EVENTS)
    label = np.arange(2 * EVENTS) < EVENTS
    score = expit(random.normal(2.0 * label + x / 20))
    sums = tb.TrainingSums.from_arrays(x, score, label, axis=AXIS)
    simulation = Simulation(unwrap(sums), None, smoothable=True, parameters=Parameters({}))
    by_process = simulation.by_process(None)
    (place,) = (i for i, process in enumerate(by_process.processes) if process.role != "signal")
    cut = np.searchsorted(by_process.dense.edges, expit(2.5))
    raw, smoothed = (
        processes[place].nominal[0]
        for processes in (by_process.without(()), simulation.slices(None, (), ()))
    )
    np.testing.assert_allclose(smoothed.sum(), raw.sum(), rtol=0.01)
    true = EVENTS / 8 * norm.sf(logit(by_process.dense.edges[cut]) - AXIS.centers / 20)
    return raw[:, cut:].sum(axis=1), smoothed[:, cut:].sum(axis=1), true


def test_smoothing_takes_noise_out_of_a_thin_tail_and_adds_no_bias():
    raw, smoothed, true = np.swapaxes([tails(seed) for seed in range(20)], 0, 1)
    assert smoothed.sum() == pytest.approx(true.sum(), rel=0.1)
    assert (smoothed - true).std() < 0.6 * (raw - true).std()
