import numpy as np
import pytest
from helpers import quiet

import thickbrick_coffea as tb
from thickbrick_coffea.binning.folds import assign_folds


@pytest.mark.parametrize("step", [1, 2, 5, 10, 1024])
@pytest.mark.parametrize("folds", [2, 4, 5])
def test_folds_are_balanced_for_any_stride_of_event_numbers(step, folds):
    counts = np.bincount(assign_folds([np.arange(20_000) * step + 1], folds))
    assert np.abs(counts - 20_000 / folds).max() < 4 * np.sqrt(20_000 / folds)


def test_the_rule_for_folds_never_changes():
    def splitmix(value):
        value = (value + 0x9E3779B97F4A7C15) % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        return value ^ value >> 31

    assert assign_folds([np.arange(50)], 5).tolist() == [
        (splitmix(i) >> 32) * 5 >> 32 for i in range(50)
    ]


def test_repeated_values_still_fill_all_folds():
    label = np.arange(5000) % 2
    with quiet():
        sums = tb.TrainingSums.from_arrays(None, 0.2 + 0.5 * label, label, axis=None)
    assert np.abs(sums.histogram["w", :, sum].values() - 1000).max() < 120
