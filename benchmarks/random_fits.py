"""Seeded fit models that each have some of what is hard to export."""

from typing import Any

import hist
import numpy as np

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array

AXIS = hist.axis.Regular(8, 0, 1, name="x")
FEATURES = (
    "plain",
    "free normalisation",
    "large pull",
    "few simulated events",
    "small effects",
    "identical sides",
    "rate and shape",
    "subtracted simulation",
    "interference",
    "background function",
    "peaking background",
)
_X = AXIS.centers


def _peak(centre: float, width: float) -> Array:
    bell = np.exp(-0.5 * ((_X - centre) / width) ** 2)
    return bell / bell.sum()


def random_fit(feature: str, seed: int) -> tuple[tb.Templates, tb.FitModel]:
    """Returns templates in two categories, with fluctuated data, and a model with one feature."""
    random = np.random.default_rng([FEATURES.index(feature), seed])
    size = 1e7 if feature == "small effects" else 10 ** random.uniform(2.5, 4)
    by_category = np.array([[1.0], [0.15]])
    falling = np.exp(-random.uniform(0.5, 3) * _X)
    yields = {
        "signal": size**0.5 * np.array([[0.5], [1.0]]) * _peak(random.uniform(0.4, 0.6), 0.1),
        "falling": size * by_category * falling / falling.sum(),
        "level": size / 30 * by_category**0.5 * np.ones(AXIS.size),
    }
    simulated_events = 6 if feature == "few simulated events" else 30 * size
    effect = 3e-4 if feature == "small effects" else random.uniform(0.02, 0.08)
    tilt = effect * (_X - 0.3 + np.array([[0], [1]]))
    factors = {"falling": {"tiltUp": 1 + tilt, "tiltDown": 1 - 0.8 * tilt}}
    rates: dict[str, Any] = {
        "lumi": {"*": 1.02},
        "xsec": {"level": (0.85, random.uniform(1.1, 1.3))},
    }
    options: dict[str, Any] = {}
    in_data = {"signal": random.uniform(0, 2)}

    if feature == "free normalisation":
        options["free"] = {"norm": "level"}
        in_data["level"] = 15
    elif feature == "large pull":
        yields["signal"] *= 8
        bump = 0.08 * yields["signal"] / yields["falling"]
        factors["falling"] |= {"bumpUp": 1 + bump, "bumpDown": 1 - bump}
    elif feature == "few simulated events":
        yields["signal"] *= 5
    elif feature == "small effects":
        rates = {}
    elif feature == "identical sides":
        bump = 0.7 * yields["signal"] / yields["falling"]
        factors["falling"] |= {"showerUp": 1 + bump, "showerDown": 1 + bump}
    elif feature == "rate and shape":
        rates["tilt"] = {"level": 1.1, "falling": 1.01}
    elif feature == "subtracted simulation":
        yields["prompt"] = -0.2 * yields["falling"] * _peak(0.5, 0.2) * 4
        rates["prompt_rate"] = {"prompt": 1.3}
    elif feature == "interference":
        yields["signal"] = size**0.5 * by_category * (_peak(0.35, 0.08) - 1.4 * _peak(0.65, 0.1))
        rates["theory"] = {"signal": 1.1}
    elif feature in ("background function", "peaking background"):
        options["background_function"] = 1 + seed % 3
        if feature == "peaking background":
            yields["peak"] = 0.5 * yields["signal"]
            rates["peak_rate"] = {"peak": 1.4}
            options["peaking"] = "peak"

    variations = ["nominal", *factors["falling"]]
    histogram = hist.Hist(
        hist.axis.StrCategory([*yields, "data"], name="process"),
        hist.axis.StrCategory(variations, name="variation"),
        hist.axis.Integer(0, 2, name="category"),
        AXIS,
        storage=hist.storage.Weight(),
    )
    view = histogram.view()
    for row, (name, nominal) in enumerate(yields.items()):
        for column, variation in enumerate(variations):
            view.value[row, column] = nominal * factors.get(name, {}).get(variation, 1)
        view.variance[row] = nominal**2 / simulated_events
    expected = sum(in_data.get(name, 1) * nominal for name, nominal in yields.items())
    view.value[-1, 0] = view.variance[-1, 0] = random.poisson(expected)
    roles = {"signal": "signal", "data": "data", "*": "background"}
    templates = tb.Templates.from_hist(histogram, tb.Categorizer(AXIS, [0.5]), roles=roles)
    return templates, tb.FitModel(rates=rates, **options)
