"""Folds that are made from a histogram, against real ones."""

import numpy as np
import pytest
from cards import RATES, ROLES, filled

import thickbrick_coffea as tb
from thickbrick_coffea.histograms.artificial_folds import smooth_ratios, split_into_folds

pytestmark = pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")


@pytest.mark.parametrize(("total", "variance"), [(2, 4), (6, 12), (100, 50), (-1, 9), (5, 0)])
def test_they_add_up_and_scatter_as_the_sum_of_squares_says(total, variance):
    sums = np.ones((1, 2, 1, 20_000)) * [[[total]], [[variance]]]
    folds = split_into_folds(sums)
    np.testing.assert_allclose(folds.sum(axis=2), sums, atol=1e-9)
    assert folds[0, 0].var() == pytest.approx(variance * 4 / 25, rel=0.05, abs=1e-9)


def test_a_sharp_feature_of_a_shift_is_not_taken_for_noise():
    x = np.linspace(-1, 1, 200)
    nominal, ratio = np.ones((2, 1, 200)) * 1e6, 0.1 * x * np.exp(-((x / 0.3) ** 2))
    np.testing.assert_allclose(smooth_ratios(nominal, ratio * nominal[:1])[0, 0], ratio, atol=5e-4)


@pytest.mark.slow
def test_the_held_out_z_is_that_of_real_folds():
    model = tb.FitModel(rates={f"{name}_rate": {name: rate} for name, rate in RATES.items()})
    figures = []
    for seed in range(8):
        histogram = filled(seed, 3000)
        sums = (
            tb.TrainingSums.from_hist(h, roles=ROLES) for h in (histogram, histogram[:, :, sum, :])
        )
        figures.append(
            [tb.train(s, 12, model=model, method="flat_signal").significance for s in sums]
        )
    real, artificial = np.mean(figures, axis=0)
    assert artificial[0] == pytest.approx(real[0], rel=0.05)
    assert 0.8 < artificial[1] / real[1] < 1.5
