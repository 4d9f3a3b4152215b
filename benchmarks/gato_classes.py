"""Beside gato-hep, on its three-class toy: `python -m benchmarks.gato_classes`.

Both make ten categories under the same requirements, and are judged on an independent sample. As
in gato-hep, each signal's Z counts the other signal as background. Needs `pip install gato-hep`.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array
from thickbrick_coffea.fit.asimov import asimov_q0

SIGNALS = ("signal1", "signal2")
CATEGORIES, MIN_BACKGROUND, MAX_MC_UNCERTAINTY, EPOCHS = 10, 10.0, 0.2, 100
Categorize = Callable[[Array], Array]


class Sample(NamedTuple):
    outputs: Array
    weight: Array
    process: Array


def _sample(seed: int) -> Sample:
    from gatohep.data_generation import generate_toy_data_3class_3D

    tables = generate_toy_data_3class_3D(seed=seed)
    return Sample(
        np.concatenate([np.stack(table["NN_output"]) for table in tables.values()]),
        np.concatenate([table["weight"] for table in tables.values()]),
        np.repeat(list(tables), [len(table) for table in tables.values()]),
    )


def _named(outputs: Array) -> dict[str, Array]:
    return dict(zip((*SIGNALS, "background"), outputs.T, strict=True))


def _ours(sample: Sample, wanted: tuple[str, ...]) -> Categorize:
    outputs, weight, process = sample
    sums = tb.TrainingSums.from_arrays(
        None, _named(outputs), np.isin(process, wanted), weight, axis=None, process=process
    )
    cuts = tb.train(
        sums,
        CATEGORIES,
        model=tb.FitModel(signals={f"mu_{s}": s for s in wanted}) if len(wanted) > 1 else None,
        min_background=MIN_BACKGROUND,
        max_mc_uncertainty=MAX_MC_UNCERTAINTY,
    ).categorizer
    return lambda outputs: np.asarray(cuts(None, _named(outputs)))


def _gato(sample: Sample, wanted: tuple[str, ...]) -> Categorize:
    """With the settings of its quick start, and the requirements as penalties."""
    import tensorflow as tf
    from gatohep import losses, models

    tf.random.set_seed(0)
    model = models.gato_gmm_model(CATEGORIES, dim=2, temperature=0.3)
    optimiser = tf.keras.optimizers.RMSprop(0.05)
    tensors: dict[str, Any] = {
        name: {
            "NN_output": tf.constant(sample.outputs[sample.process == name, :2], tf.float32),
            "weight": tf.constant(sample.weight[sample.process == name], tf.float32),
        }
        for name in np.unique(sample.process).tolist()
    }
    for _ in range(EPOCHS):
        with tf.GradientTape() as tape:
            z, b, v = model.get_differentiable_significance(
                tensors, signal_labels=SIGNALS, return_details=True
            )
            loss = -(tf.reduce_prod([z[name] for name in wanted]) ** (1 / len(wanted)))
            loss += 1e-3 * losses.low_bkg_penalty(b, MIN_BACKGROUND)
            loss += losses.high_bkg_uncertainty_penalty(v, b, MAX_MC_UNCERTAINTY)
        optimiser.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)
    return lambda outputs: np.asarray(model.get_bin_indices(outputs[:, :2]))


def _significance(sample: Sample, category: Array, signal: str) -> float:
    s, b = (
        np.bincount(category, sample.weight * ((sample.process == signal) == side), CATEGORIES)
        for side in (True, False)
    )
    return float(np.sqrt(asimov_q0(s[b > 0], b[b > 0], 0.0).sum()))


def main() -> None:
    training, test = _sample(0), _sample(1)
    print("trained for: Z of each signal, seconds, least background in a category")
    for wanted in (SIGNALS, SIGNALS[:1], SIGNALS[1:]):
        for name, method in (("ours", _ours), ("gato-hep", _gato)):
            start = time.perf_counter()
            categorize = method(training, wanted)
            seconds = time.perf_counter() - start
            z = [_significance(test, categorize(test.outputs), signal) for signal in SIGNALS]
            background = training.weight * ~np.isin(training.process, SIGNALS)
            yields = np.bincount(categorize(training.outputs), background)
            print(
                f"{' and '.join(wanted)}, {name}: {z[0]:.3f}, {z[1]:.3f};",
                f"{seconds:.1f} s; {yields[yields > 0].min():.1f}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    main()
