"""Trains the demo's network on events of its own: `python -m
example_processor.train_tautau_network`."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

import numpy as np
from coffea.nanoevents import NanoEventsFactory
from scipy.optimize import minimize
from scipy.special import log_softmax

from thickbrick_coffea._util.arrays import Array
from thickbrick_coffea.demo import tautau
from thickbrick_coffea.demo.tautau_events import write_tautau_samples

_HIDDEN, _SEED, _EACH = 16, 12299, 12_000


def _inputs_by_class() -> list[Array]:
    found = []
    with tempfile.TemporaryDirectory() as folder:
        write_tautau_samples(Path(folder), events=300_000, seed=_SEED)
        for name in tautau.CLASSES:
            file = {f"{folder}/example_data/{name}_2018.root": "Events"}
            _, inputs, selected, _ = tautau.reconstruct(
                tautau.read(NanoEventsFactory.from_root(file).events())
            )
            found.append(inputs[selected][:_EACH])
    return found


def main() -> None:
    parts = _inputs_by_class()
    inputs, sizes = np.concatenate(parts), [len(part) for part in parts]
    truth, weight = (
        np.repeat(np.eye(len(parts)), sizes, axis=0),
        np.repeat(1 / np.array(sizes), sizes)[:, None],
    )
    mean, scale = inputs.mean(axis=0), inputs.std(axis=0)
    z = np.c_[(inputs - mean) / scale, np.ones(len(inputs))]
    split = z.shape[1] * _HIDDEN

    def layers(values: Array) -> tuple[Array, Array]:
        return values[:split].reshape(-1, _HIDDEN), values[split:].reshape(_HIDDEN + 1, -1)

    def loss(values: Array) -> tuple[float, Array]:
        first, second = layers(values)
        hidden = np.c_[np.tanh(z @ first), z[:, -1]]
        logs = log_softmax(hidden @ second, axis=1)
        error = weight * (np.exp(logs) - truth)
        inner = z.T @ (error @ second.T * (1 - hidden**2))[:, :-1]
        gradient = np.r_[inner.ravel(), (hidden.T @ error).ravel()]
        return 1e-4 * values @ values - (weight * truth * logs).sum(), gradient + 2e-4 * values

    start = np.random.default_rng(_SEED).normal(0, 0.3, split + (_HIDDEN + 1) * len(parts))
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
    tautau.NETWORK.write_text(
        json.dumps({k: np.round(v, 4).tolist() for k, v in network.items()}) + "\n"
    )


if __name__ == "__main__":
    main()
