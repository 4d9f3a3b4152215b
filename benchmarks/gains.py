"""What learned cuts gain on generated and public events: `python -m benchmarks.gains`.

Half of the events train. Z on the other half comes from the likelihood below, which shares no code
with the package.
"""

import warnings
from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array

from .searches import Search, higgs_to_ww, public_samples

CATEGORIES, DIVISIONS = 3, 20
Cuts = Callable[[Array, Array], Array]


def quantile_cuts(search: Search) -> Cuts:
    """Returns flat cuts that give each category the same share of the signal."""
    order = np.argsort(search.score)
    share = np.cumsum((search.weight * search.is_signal)[order])
    places = np.searchsorted(share, share[-1] * np.arange(1, CATEGORIES) / CATEGORIES)
    return lambda x, score: np.digitize(score, search.score[order][places])


def significance(search: Search, cuts: Cuts) -> float:
    """Returns the Asimov Z, with each cell's MC error and each systematic profiled."""
    edges = search.axis.edges, np.arange(CATEGORIES + 1)

    def cells(chosen: Array, score: Array = search.score, weight: Array = search.weight) -> Array:
        category = cuts(search.x, score)
        return np.histogram2d(search.x, category, edges, weights=weight * chosen)[0].ravel()

    is_background = ~search.is_signal
    sides = [cells(is_background, **changed) for changed in search.variations.values()]
    shifts = [(up - down) / 2 for up, down in zip(sides[::2], sides[1::2], strict=True)]
    shifts += [cells(search.process == name) * np.log(k) for name, k in search.rates.items()]
    used = cells(is_background) > 0
    signal, background = cells(search.is_signal)[used].clip(0), cells(is_background)[used]
    effective = background**2 / cells(is_background, weight=search.weight**2)[used]
    slopes = np.reshape(shifts, (-1, len(used)))[:, used] / background
    seen = signal + background

    def q0(pulls: Array) -> float:
        expected = background * np.exp(pulls @ slopes)
        factor = (seen + effective) / (expected + effective)
        of_data = xlogy(seen, seen / (factor * expected)) - seen + factor * expected
        of_simulation = effective * (factor - 1 - np.log(factor))
        return float(2 * (of_data + of_simulation).sum() + pulls @ pulls)

    start = np.zeros(len(slopes))
    return float(np.sqrt(minimize(q0, start).fun if len(start) else q0(start)))


def one_division(search: Search, seed: int) -> list[float]:
    """Returns Z of the learned, flat and quantile cuts, and then the Z that training reported."""
    trains = np.random.default_rng(seed).random(len(search.x)) < 0.5
    first, second = search.half(trains), search.half(~trains)
    sums = tb.TrainingSums.from_arrays(
        first.x,
        first.score,
        first.is_signal,
        first.weight,
        axis=first.axis,
        process=first.process,
        variations=first.variations or None,
    )
    rates = {f"{name}_xsec": {name: factor} for name, factor in search.rates.items()}
    result = tb.train(sums, CATEGORIES, model=tb.FitModel(rates=rates) if rates else None)
    assert result.significance and result.flat_categorizer
    rivals = result.categorizer, result.flat_categorizer, quantile_cuts(first)
    return [*(significance(second, cuts) for cuts in rivals), result.significance.value]


def main() -> None:
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    print("Events; Z; gain over quantiles; over flat cuts; reported over true Z. Mean ± scatter")
    for search in chain(higgs_to_ww(), public_samples()):
        learned, flat, quantiles, reported = np.transpose(
            [one_division(search, seed) for seed in range(DIVISIONS)]
        )
        gains = (100 * (learned / rival - 1) for rival in (quantiles, flat))
        print(
            f"{search.name}: {len(search.x)}; {learned.mean():.3f};",
            *(f"{gain.mean():.1f} ± {gain.std(ddof=1):.1f}%;" for gain in gains),
            f"{reported.mean() / learned.mean():.3f} ± {(reported / learned).std(ddof=1):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
