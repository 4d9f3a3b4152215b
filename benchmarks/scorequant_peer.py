"""Beside ScoreQuant, on the same events: `python -m benchmarks.scorequant_peer`.

It needs Python 3.12 and `pip install scorequant`. ScoreQuant divides the space of the scores, and
knows of no fitted variable. So it is run on all events together, and also on each bin by itself.
The outputs of this toy are estimates of the scores, as it expects them.
"""

import time
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array

from .toys import Measurement, couplings

Rule = Callable[[Measurement], Array]
_EVENTS, _SEEDS = 50_000, 3


def ours(toy: Measurement, categories: int, folds: int) -> Rule:
    sums = toy.sums(folds=folds)
    cuts = tb.train(sums, categories, model=toy.model, mc_statistics=False, progress=False)
    return lambda events: cuts.categorizer(events.x, events.outputs)


def theirs(toy: Measurement, categories: int, by_bin: bool, solver: str) -> Rule:
    sq = import_module("scorequant")

    def parts(events: Measurement) -> tuple[Array, list[Array]]:
        bins = np.searchsorted(events.axis.edges, events.x, side="right") - 1
        inside = [bins == i for i in range(events.axis.size)]
        scores = np.transpose(list(events.outputs.values()))
        return scores, inside if by_bin else [np.any(inside, axis=0)]

    scores, groups = parts(toy)
    criterion = sq.NormalizedTrace() if solver == "KMeansConfig" else sq.DOptimality()
    options = {"n_bins": categories, "criterion": criterion, "config": getattr(sq, solver)()}
    fits = [sq.fit_quantizer(sq.ScoreSample(scores[g], toy.weight[g]), **options) for g in groups]

    def rule(events: Measurement) -> Array:
        scores, groups = parts(events)
        category = np.full(len(scores), -1)
        for fit, group in zip(fits, groups, strict=True):
            category[group] = fit.quantizer.predict_scores(scores[group])
        return category

    return rule


def main() -> None:
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    import_module("jax").config.update("jax_enable_x64", True)
    methods: dict[str, tuple[Any, ...]] = {
        "Ours, with held-out figures": (ours, 5),
        "Ours, on one fold": (ours, 1),
        "ScoreQuant's exchange": (theirs, False, "DExchangeConfig"),
        "The same in each bin": (theirs, True, "DExchangeConfig"),
        "Its k-means in each bin": (theirs, True, "KMeansConfig"),
    }
    print("| Coefficients, categories | Method | True error | Seconds |\n|---|---|---|---|")
    for names, categories in ((("cA",), 4), (("cA", "cB", "cC"), 8)):
        truth = couplings(100, 20 * _EVENTS, names)
        for title, (method, *options) in methods.items():
            errors, seconds = [], []
            for seed in range(_SEEDS):
                toy, start = couplings(seed, _EVENTS, names), time.perf_counter()
                rule = method(toy, categories, *options)
                seconds.append(time.perf_counter() - start)
                errors.append(np.exp(np.log(truth.errors(rule(truth))).mean()))
            figures = f"{np.mean(errors):.5f} | {min(seconds):.1f}"
            print(f"| {len(names)}, {categories} | {title} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
