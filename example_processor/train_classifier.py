"""Trains classifier.json on events of its own: `python -m example_processor.train_classifier`."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

import numpy as np
from coffea.nanoevents import NanoEventsFactory
from scipy.optimize import minimize
from scipy.special import expit

from thickbrick_coffea._util.arrays import Array
from thickbrick_coffea.demo.synthetic import PROCESSES, write_samples

from .dimuon import CLASSIFIER, reconstruct

_HIDDEN, _SEED = 12, 1911


def _training_events() -> tuple[Array, Array, Array]:
    inputs, labels, weights = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        write_samples(Path(folder), events=60_000, seed=_SEED)
        for name, process in PROCESSES.items():
            events = NanoEventsFactory.from_root(
                {f"{folder}/example_data/{name}_0.root": "Events"}
            ).events()
            _, values, selection = reconstruct(events)
            inputs.append(values[selection.all(*selection.names) & (abs(values[:, 0] - 130) < 20)])
            labels.append(np.full(len(inputs[-1]), process.role == "signal"))
            weights.append(np.full(len(inputs[-1]), process.xsec))
    label, weight = np.concatenate(labels), np.concatenate(weights)
    return (
        np.concatenate(inputs),
        label,
        weight / np.where(label, weight[label].sum(), weight[~label].sum()),
    )


def main() -> None:
    inputs, label, weight = _training_events()
    mean, scale = inputs.mean(axis=0), inputs.std(axis=0)
    z = np.c_[(inputs - mean) / scale, np.ones(len(inputs))]

    def layers(values: Array) -> tuple[Array, Array]:
        return values[: -_HIDDEN - 1].reshape(-1, _HIDDEN), values[-_HIDDEN - 1 :]

    def loss(values: Array) -> tuple[float, Array]:
        first, second = layers(values)
        hidden = np.tanh(z @ first)
        output = hidden @ second[:-1] + second[-1]
        error = weight * (expit(output) - label)
        inner = z.T @ (np.outer(error, second[:-1]) * (1 - hidden**2))
        value = weight @ (np.logaddexp(0, output) - label * output) + 2e-5 * values @ values
        return value, np.r_[inner.ravel(), error @ hidden, error.sum()] + 4e-5 * values

    start = np.random.default_rng(_SEED).normal(0, 0.3, (z.shape[1] + 1) * _HIDDEN + 1)
    first, second = layers(
        minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 400}).x
    )
    network = {
        "mean": mean,
        "scale": scale,
        "w1": first[:-1],
        "b1": first[-1],
        "w2": second[:-1],
        "b2": second[-1],
    }
    CLASSIFIER.write_text(
        json.dumps({k: np.round(v, 4).tolist() for k, v in network.items()}) + "\n"
    )


if __name__ == "__main__":
    main()
