"""What things are called does not change the cuts."""

import hist
import numpy as np
import pytest

import thickbrick_coffea as tb

N = 5000


@pytest.mark.filterwarnings("ignore::thickbrick_coffea.AnalysisWarning")
def test_names_do_not_change_a_measurements_cuts():
    random, process = np.random.default_rng(0), np.repeat([0, 1, 2], N)
    x, outputs = random.uniform(0, 1, 3 * N), random.normal(size=(2, 3 * N))
    slope = (process == 0) * (0.3 * outputs[0] + 0.2 * outputs[1] ** 2)
    found = []
    for processes, names in (("abc", "pq"), ("zyx", "qp")):
        score = dict(zip(names, outputs, strict=True))
        sums = tb.TrainingSums.from_arrays(
            x,
            score,
            process == 0,
            np.array([120, 600, 150])[process] / N,
            axis=hist.axis.Regular(2, 0, 1),
            process=np.array(list(processes))[process],
            eft=(np.c_[np.ones(3 * N), slope, slope**2 / 4], ["c"]),
            event_id=np.arange(3 * N),
        )
        found.append(tb.train(sums, 4, model=tb.FitModel(measure=["c"])).categorizer(x, score))
    assert np.not_equal(*found).mean() < 0.005
