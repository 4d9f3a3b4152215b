"""The sceptical fits, against least squares on the events, which is exact for a small signal."""

import hist
import numpy as np
import pytest
from helpers import quiet
from scipy.special import expit

import thickbrick_coffea as tb

AXIS = hist.axis.Regular(6, 0, 6, name="x")
EVENTS = 200_000
RANDOM = np.random.default_rng(0)
LABEL = np.arange(2 * EVENTS) < EVENTS
X = np.where(LABEL, RANDOM.normal(3.4, 0.9, 2 * EVENTS), RANDOM.uniform(0, 6, 2 * EVENTS))
LOGIT = RANDOM.normal(1.0 * LABEL)
WEIGHT = np.where(LABEL, 100, 100_000) / EVENTS
SHIFT = 0.02 * (LOGIT + (X - 3) / 2) * ~LABEL


def train(folds):
    variations = {
        "aUp": {"weight": WEIGHT * (1 + SHIFT)},
        "aDown": {"weight": WEIGHT * (1 - SHIFT)},
    }
    sums = tb.TrainingSums.from_arrays(
        X, expit(LOGIT), LABEL, WEIGHT, axis=AXIS, variations=variations, folds=folds
    )
    with quiet():
        return tb.train(sums, 3, model=tb.FitModel())


def least_squares(cuts):
    category = cuts(X, expit(LOGIT))

    def cells(weight):
        return np.histogram2d(category, X, [np.arange(4), AXIS.edges], weights=weight)[0]

    signal = cells(WEIGHT * LABEL).ravel()
    variance = cells((WEIGHT + WEIGHT**2) * ~LABEL).ravel()
    shift = cells(WEIGHT * SHIFT)

    def squared(pieces):
        slopes = np.array([(shift * piece).ravel() for piece in pieces])
        return signal @ np.linalg.solve(np.diag(variance) + slopes.T @ slopes, signal)

    weights = signal / variance
    unprofiled = 1 / (weights @ signal) + (weights @ shift.ravel() / (weights @ signal)) ** 2
    below = AXIS.centers < 3
    return {
        "shapes split by category": squared(np.eye(3)[:, :, None]) ** 0.5,
        "shapes split along x": squared([below, ~below]) ** 0.5,
        "constraints at most halved": (0.75 / squared([1]) + 0.25 * unprofiled) ** -0.5,
    }


@pytest.mark.parametrize(("folds", "tolerance"), [(1, 0.015), (5, 0.04)])
def test_each_fit_is_the_one_that_it_names(folds, tolerance):
    result = train(folds)
    fits = result.sceptical_fits
    reported = {name: fit.significance.value for name, fit in fits.items()}
    assert reported == pytest.approx(least_squares(result.categorizer), rel=tolerance)
    flat = {name: fit.flat_significance.value for name, fit in fits.items()}
    assert flat == pytest.approx(least_squares(result.flat_categorizer), rel=tolerance)
    assert all(name in str(result.details) for name in fits)
