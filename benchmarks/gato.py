"""Beside gato-hep, on a one-dimensional score: `make peers`.

Both cut a score with no x into the same number of categories, under the same requirements. The
true Z of their cuts is known in closed form, which stands for an unlimited held-out sample.
"""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
from scipy.special import expit, logit
from scipy.stats import norm

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array
from thickbrick_coffea.fit.asimov import asimov_q0

SIGNAL, BACKGROUND, SEPARATION = 100.0, 20_000.0, 1.5
MIN_BACKGROUND, MAX_MC_UNCERTAINTY, EPOCHS = 10.0, 0.1, 300


def _sample(events: int, seed: int) -> tuple[Array, Array, Array]:
    label = np.arange(2 * events) < events
    score = expit(np.random.default_rng(seed).normal(SEPARATION * (label - 0.5)))
    return score, label, np.where(label, SIGNAL, BACKGROUND) / events


def _true_z(thresholds: Array) -> float:
    edges = np.r_[-np.inf, logit(np.clip(thresholds, 0, 1)), np.inf]
    s, b = (np.diff(norm.cdf(edges, side * SEPARATION / 2)) for side in (1, -1))
    return float(np.sqrt(asimov_q0(SIGNAL * s, BACKGROUND * b, 0.0).sum()))


def _ours(score: Array, label: Array, weight: Array, categories: int) -> Array:
    sums = tb.TrainingSums.from_arrays(None, score, label, weight, axis=None)
    requirements: dict[str, Any] = {
        "min_background": MIN_BACKGROUND,
        "max_mc_uncertainty": MAX_MC_UNCERTAINTY,
    }
    result = tb.train(sums, categories, mc_statistics=False, **requirements)
    return result.categorizer.thresholds()[:, 0]


def _gato(score: Array, label: Array, weight: Array, categories: int) -> Array:
    import tensorflow as tf
    from gatohep import losses, models, utils

    model = models.gato_sigmoid_model([{"name": "score", "bins": categories}])
    boundaries = [model.var_cfg[0]["raw"]]
    optimiser = tf.keras.optimizers.RMSprop(0.05)
    values, w, y = (tf.constant(one, tf.float32) for one in (score, weight, label))
    for steepness in np.geomspace(30, 500, EPOCHS):
        model.var_cfg[0]["k"].assign(steepness)
        with tf.GradientTape() as tape:
            shares = model.get_probs(values)
            s, b, v = (
                tf.linalg.matvec(shares, t, transpose_a=True)
                for t in (w * y, w * (1 - y), w * w * (1 - y))
            )
            loss = -tf.norm(utils.asymptotic_significance(s, b))
            loss += losses.low_bkg_penalty(b, MIN_BACKGROUND)
            loss += 1e3 * losses.high_bkg_uncertainty_penalty(v, b, MAX_MC_UNCERTAINTY)
        optimiser.apply(tape.gradient(loss, boundaries), boundaries)
    return np.asarray(model.calculate_boundaries(), float)


def main(repeats: int = 5) -> None:
    print("events of each class, categories: true Z, seconds, runs that meet the requirements")
    for events, categories in ((5_000, 3), (5_000, 8), (100_000, 3)):
        for name, method in (("ours", _ours), ("gato-hep", _gato)):
            rows = []
            for seed in range(repeats):
                score, label, weight = _sample(events, seed)
                start = time.perf_counter()
                thresholds = method(score, label, weight, categories)
                seconds = time.perf_counter() - start
                counts = np.bincount(np.searchsorted(thresholds, score[~label], side="right"))
                least = max(MAX_MC_UNCERTAINTY**-2, MIN_BACKGROUND * events / BACKGROUND)
                rows.append(
                    [_true_z(thresholds), seconds, counts[counts > 0].min() >= least - 1e-6]
                )
            z, seconds, kept = np.array(rows).T
            print(
                f"{events}, {categories}, {name}:",
                f"{z.mean():.4f}, {np.median(seconds):.2f}, {kept.sum():.0f}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    main()
