"""Seeded fit models that each have some of what is hard to export."""

from typing import Any

import hist
import numpy as np

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array
from thickbrick_coffea.samples.eft import term_name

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
MEASUREMENTS = (
    "two EFT coefficients",
    "EFT without interference",
    "EFT in a background too",
    "mass, three samples",
    "mass, five samples",
    "mass and a background function",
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

    expected = sum(in_data.get(name, 1) * nominal for name, nominal in yields.items())
    templates = _templates(yields, factors, simulated_events, random.poisson(expected))
    return templates, tb.FitModel(rates=rates, **options)


def random_measurement(kind: str, seed: int, **options: Any) -> tuple[tb.Templates, tb.FitModel]:
    """Like `random_fit`, for a model that measures parameters."""
    random = np.random.default_rng([MEASUREMENTS.index(kind), seed])
    size = 10 ** random.uniform(3.5, 4)
    falling = np.exp(-random.uniform(0.5, 2) * _X)
    by_category = np.array([[0.5], [1.0]])
    yields = {
        "signal": size / 10 * by_category * _peak(0.5, 0.15),
        "falling": size * np.array([[1.0], [0.15]]) * falling / falling.sum(),
    }
    tilt = 0.04 * (_X - 0.3 + np.array([[0], [1]]))
    factors = {name: {"tiltUp": 1 + tilt, "tiltDown": 1 - 0.8 * tilt} for name in yields}
    if kind.startswith("mass"):
        values = (0.42, 0.47, 0.5, 0.51, 0.58) if "five" in kind else (0.45, 0.5, 0.55)
        samples = {value: "nominal" if value == 0.5 else f"at{value}" for value in values}
        factors["signal"] |= {
            f"at{m}": _peak(m, 0.15) / _peak(0.5, 0.15) for m in values if m != 0.5
        }
        options |= {"measure": {"m": samples}, "free": {"norm": "signal"}}
        options["background_function"] = 1 if "function" in kind else None
    else:
        slopes = {"cA": (4 * _X - 1.5) * by_category, "cB": np.array([[-1.0], [0.6]]) + 0 * _X}
        terms: dict[tuple[str, ...], Array] = {
            (a,): slopes[a] * ("without" not in kind) for a in slopes
        }
        terms |= {(a, a): slopes[a] ** 2 / 4 + 0.5 * _X for a in slopes}
        terms["cA", "cB"] = slopes["cA"] * slopes["cB"] / 2
        factors["signal"] |= {term_name(names): 1 + term for names, term in terms.items()}
        if "background" in kind:
            factors["falling"][term_name(["cA"])] = 1 + 0.1 * np.cos(6 * _X)
        options["measure"] = ["cA"] if "without" in kind else ["cA", "cB"]
    templates = _templates(yields, factors, 30 * size, random.poisson(sum(yields.values())))
    rates: dict[str, Any] = {"lumi": {"*": 1.02}, "xsec": {"falling": (0.9, 1.15)}}
    return templates, tb.FitModel(rates=rates, **options)


def _templates(
    yields: dict[str, Array], factors: dict[str, dict[str, Any]], simulated_events: float, data: Any
) -> tb.Templates:
    """`factors` holds each process's factor on its nominal yields, by variation."""
    variations = ["nominal", *dict.fromkeys(name for own in factors.values() for name in own)]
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
    view.value[-1, 0] = view.variance[-1, 0] = data
    roles = {"signal": "signal", "data": "data", "*": "background"}
    return tb.Templates.from_hist(histogram, tb.Categorizer(AXIS, [0.5]), roles=roles)
