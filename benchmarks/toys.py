"""Toy measurements whose derivatives are known for each event, and the error that cuts give."""

from dataclasses import dataclass
from typing import Any

import hist
import numpy as np
from scipy.special import expit

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array

MASS_SAMPLES = {90.7: "lighter", 91.0: "nominal", 91.3: "heavier"}


@dataclass
class Measurement:
    """Events of a signal, and as many of a background."""

    axis: Any
    x: Array
    outputs: dict[str, Array]
    is_signal: Array
    weight: Array
    #: The derivative of the logarithm of each event's density in each parameter.
    slopes: dict[str, Array]
    #: The further arguments of `from_arrays`, and the model.
    given: dict[str, Any]
    model: tb.FitModel

    def sums(self, score: Any = None, **options: Any) -> tb.TrainingSums:
        score = self.outputs if score is None else score
        options = {"axis": self.axis, **self.given, **options}
        return tb.TrainingSums.from_arrays(self.x, score, self.is_signal, self.weight, **options)

    def errors(self, category: Array) -> Array:
        """Returns the Fisher errors of a fit to x in each category, with no other parameter."""
        edges = self.axis.edges, np.arange(category.max() + 2)
        events, *derivatives = (
            np.histogram2d(self.x, category, edges, weights=self.weight * slope)[0].ravel()
            for slope in (1, *self.slopes.values())
        )
        used = np.array(derivatives)[:, events > 0]
        return np.sqrt(np.diag(np.linalg.inv(used / events[events > 0] @ used.T)))


def eft_terms(slopes: list[Array]) -> Array:
    """Returns the columns of (1 + Σ c·slope / 2)²."""
    amplitudes = np.array([np.ones_like(slopes[0]), *(slope / 2 for slope in slopes)])
    rows, columns = np.tril_indices(len(amplitudes))
    return (amplitudes[rows] * amplitudes[columns]).T * np.where(rows == columns, 1, 2)


def couplings(seed: int, events: int, names: tuple[str, ...] = ("cA", "cB")) -> Measurement:
    """Up to three coefficients whose interference grows with x and depends on a decay's angles."""
    random = np.random.default_rng(seed)
    is_signal = np.arange(2 * events) < events
    x = 100 + random.exponential(np.where(is_signal, 170, 120))
    azimuth = random.uniform(-np.pi, np.pi, 2 * events)
    cosine = random.uniform(-1, 1, 2 * events)
    purity = expit(1.3 * random.normal(1.3 * is_signal) - 1.5 + x / 400)
    shapes = [
        np.cos(azimuth) + 0.2,
        np.sin(azimuth) * (1 - cosine**2),
        cosine + 0.5 * np.cos(azimuth),
    ]
    effects = {name: (x / 500) ** 2 * shape for name, shape in zip(names, shapes, strict=False)}
    outputs = {n: purity * v * random.normal(1, 0.2, 2 * events) for n, v in effects.items()}
    slopes = {name: effect * is_signal for name, effect in effects.items()}
    return Measurement(
        hist.axis.Regular(5, 100, 700, name="pt"),
        x,
        outputs,
        is_signal,
        np.where(is_signal, 8_000, 25_000) / events,
        slopes,
        {"eft": (eft_terms(list(slopes.values())), list(names))},
        tb.FitModel(measure=list(names)),
    )


def resonance(seed: int, events: int) -> Measurement:
    """A peak on a level background. The outputs are a classifier's, and each event's resolution."""
    random = np.random.default_rng(seed)
    is_signal = np.arange(2 * events) < events
    resolution = 0.9 + random.gamma(2, 0.5, 2 * events)
    x = np.where(is_signal, random.normal(91, resolution), random.uniform(82, 100, 2 * events))
    outputs = {"classifier": expit(random.normal(1.4 * is_signal - 0.7)), "resolution": resolution}
    shifts = {name: {"x": x + is_signal * (m - 91)} for m, name in MASS_SAMPLES.items() if m != 91}
    return Measurement(
        hist.axis.Regular(18, 82, 100, name="mass"),
        x,
        outputs,
        is_signal,
        np.where(is_signal, 3_000, 30_000) / events,
        {"m": is_signal * (x - 91) / resolution**2},
        {"variations": shifts},
        tb.FitModel(measure={"m": MASS_SAMPLES}),
    )
