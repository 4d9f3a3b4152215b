"""The objective of the search, against closed forms and finite differences."""

import numpy as np
import pytest
from truth import asimov_z

from thickbrick_coffea.fit.asimov import asimov_exclusion, asimov_q0
from thickbrick_coffea.training.objectives.objective import Objective, fisher_information


def random_cells(seed, signals, nuisances, cells=9):
    random = np.random.default_rng(seed)
    background = random.uniform(20, 200, cells)
    by_signal = random.uniform(0.5, 8, (max(signals, 1), cells))
    slopes = background * random.normal(0, 0.1, (nuisances, cells))
    variance = background * random.uniform(0.1, 1, cells)
    return np.array([by_signal.sum(axis=0), background, variance, *by_signal[:signals], *slopes])


def test_without_nuisances_it_is_the_asimov_significance():
    cells = random_cells(0, 0, 0)
    assert np.exp(Objective(asimov_q0).value(cells) / 2) == pytest.approx(asimov_z(*cells))


@pytest.mark.parametrize("seed", range(3))
def test_a_small_signal_has_the_significance_of_least_squares(seed):
    cells = random_cells(seed, 0, 3)
    cells[0] *= 1e-3
    signal, background, variance, *slopes = cells
    covariance = np.diag(background + variance) + np.transpose(slopes) @ slopes
    value = Objective(asimov_q0, prior=np.ones(3), discovery=True).value(cells)
    assert np.exp(value) == pytest.approx(signal @ np.linalg.solve(covariance, signal), rel=1e-3)


def test_several_strengths_give_the_inverse_of_the_fisher_information():
    cells = random_cells(0, 2, 1)
    information = cells[3:] / cells[:3].sum(axis=0) @ cells[3:].T + np.diag([0, 0, 1])
    variances = np.diag(np.linalg.inv(information))[:2]
    objective = Objective(fisher_information, signals=2, together=True, prior=np.ones(1))
    assert objective.value(cells) == pytest.approx(-np.log(variances).mean())


@pytest.mark.parametrize(
    "objective",
    [
        Objective(asimov_q0),
        Objective(asimov_q0, prior=np.array([1.0, 0.0]), discovery=True),
        Objective(asimov_exclusion, signals=3, prior=np.ones(2)),
        Objective(fisher_information, signals=2, together=True, prior=np.ones(2)),
        Objective(asimov_q0, prior=np.ones(2), fixed=random_cells(5, 0, 2, cells=3)),
    ],
)
def test_the_gradient_is_that_of_the_value(objective):
    cells = random_cells(1, objective.signals, len(objective.prior))
    value, gradient = objective.value_and_gradient(cells)
    assert value == pytest.approx(objective.value(cells))
    differences = np.zeros_like(cells)
    for place in np.ndindex(cells.shape):
        step = np.zeros_like(cells)
        step[place] = 1e-3
        differences[place] = (objective.value(cells + step) - objective.value(cells - step)) / 2e-3
    np.testing.assert_allclose(gradient, differences, rtol=2e-3, atol=1e-6)
