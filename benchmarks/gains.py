"""What our cuts achieve on generated and public events: `python -m benchmarks.gains`.

Half of the events give the cuts and the templates. The other half gives the achieved Z, by the
formula below, which shares no code with the package. Nor do the analysts' rules beside it.
"""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array

from .searches import Search, higgs_to_ww, public_samples

CATEGORIES, BINS_OF_THE_SCORE, FINE_BINS, DIVISIONS = 3, 10, 200, 20
#: The guard of the rules, which is our default requirement too.
LEAST_EVENTS = 11
Cuts = Callable[[Array, Array], Array]


def rule(search: Search, for_signal: float, for_background: float) -> Cuts:
    """From the top, a bin closes when its shares of the signal and the background, times these
    numbers, add up to 1, and it has enough effective background events."""
    order = np.argsort(-search.score)
    signal, background = (search.weight[order] * (search.is_signal[order] == k) for k in (1, 0))
    steps = for_signal * signal / signal.sum() + for_background * background / background.sum()
    start = 0
    edges: list[float] = []
    while steps[start:].sum() > 1.5:
        yields, variance = (np.cumsum(background[start:] ** power) for power in (1, 2))
        has_enough = (yields > 0) & (yields**2 > LEAST_EVENTS * variance)
        start += int(np.argmax((np.cumsum(steps[start:]) >= 1) & has_enough)) + 1
        edges.insert(0, search.score[order][start - 1])
    return lambda x, score: np.digitize(score, edges)


def achieved(first: Search, second: Search, cuts: Cuts, with_x: bool) -> float:
    """Returns the Z on the `second` events of a linear fit to the templates of the `first`."""
    edges = first.axis.edges if with_x else first.axis.edges[[0, -1]]
    size = FINE_BINS * len(edges)

    def cells(search: Search, score: Array | None = None, **_: Array) -> Array:
        category = cuts(search.x, search.score if score is None else score)
        return category * len(edges) + np.digitize(search.x, edges[1:-1])

    def shifts(search: Search, added: Callable[[Array, Array], Array]) -> list[Array]:
        """Returns δ of each nuisance parameter, given what adds up weights by their cells."""
        sides = [
            added(
                cells(search, **changed), changed.get("weight", search.weight) * ~search.is_signal
            )
            for changed in search.variations.values()
        ]
        rates = ((search.process == name) * np.log(k) for name, k in search.rates.items())
        of_rates = [added(cells(search), search.weight * factor) for factor in rates]
        return of_rates + [
            (up - down) / 2 for up, down in zip(sides[::2], sides[1::2], strict=True)
        ]

    def variance(search: Search) -> Array:
        """A third of the signal in it makes s / √V agree with the Asimov formula."""
        return search.weight * np.where(search.is_signal, 1 / 3, 1 + search.weight)

    template = partial(np.bincount, minlength=size)
    used = template(cells(first), first.weight * ~first.is_signal) > 0
    jacobian = np.reshape(shifts(first, template), (-1, size))[:, used]
    covariance = np.diag(template(cells(first), variance(first))[used]) + jacobian.T @ jacobian
    u = np.zeros(size)
    u[used] = np.linalg.solve(
        covariance, template(cells(first), first.weight * first.is_signal)[used]
    )

    # The noise of the judging events is taken out of each square.
    moves = shifts(second, lambda cell, weight: u[cell] * weight)
    biases = sum(move.sum() ** 2 - move @ move for move in moves)
    worth = u[cells(second)]
    return float(
        worth @ (second.weight * second.is_signal) / np.sqrt(worth**2 @ variance(second) + biases)
    )


def one_division(search: Search, seed: int, with_x: bool) -> list[float]:
    """Returns the achieved Z of our cuts, of the two rules and of optimised flat cuts, and the Z
    that training reported."""
    trains = np.random.default_rng(seed).random(len(search.x)) < 0.5
    first, second = search.half(trains), search.half(~trains)
    sums = tb.TrainingSums.from_arrays(
        first.x,
        first.score,
        first.is_signal,
        first.weight,
        axis=first.axis if with_x else None,
        process=first.process,
        variations={
            n: {k: v for k, v in own.items() if k != "features"}
            for n, own in first.variations.items()
        },
    )
    rates = {f"{name}_xsec": {name: factor} for name, factor in search.rates.items()}
    model = tb.FitModel(rates=rates) if rates else None
    train = partial(tb.train, sums, model=model, progress=False)
    result = train(CATEGORIES if with_x else "auto")
    assert result.significance
    count = CATEGORIES if with_x else BINS_OF_THE_SCORE
    flat = train(count, method="flat").categorizer
    rivals = result.categorizer, rule(first, count, 0), rule(first, count / 2, count / 2), flat
    return [*(achieved(first, second, cuts, with_x) for cuts in rivals), result.significance.value]


def fine_histogram(search: Search) -> hist.Hist:
    histogram = hist.Hist(
        hist.axis.StrCategory(np.unique(search.process), name="process"),
        hist.axis.StrCategory(["nominal", *search.variations], name="variation"),
        hist.axis.Integer(0, 5, name="fold"),
        hist.axis.Regular(FINE_BINS, 0, 1, name="score"),
        storage=hist.storage.Weight(),
    )
    fold = np.arange(len(search.x)) % 5
    for name in histogram.axes["variation"]:
        changed = search.variations.get(name, {})
        score, weight = changed.get("score", search.score), changed.get("weight", search.weight)
        histogram.fill(search.process, name, fold, score, weight=weight)
    return histogram


def write_card(search: Search, folder: Path) -> Path:
    histogram = fine_histogram(search)[{"fold": sum}]
    processes = sorted(set(search.process), key=lambda p: p not in search.process[search.is_signal])
    with uproot.recreate(folder / "fine.root") as file:
        for process, name in product(processes, histogram.axes["variation"]):
            file[f"{process}/{name}"] = histogram[process, name, :]
        file["data_obs/nominal"] = histogram[sum, "nominal", :]
    count = len(processes)
    lines = [
        "shapes * * fine.root $PROCESS/nominal $PROCESS/$SYSTEMATIC",
        "bin sr",
        "observation -1",
    ]
    lines += ["bin" + " sr" * count, "process " + " ".join(processes)]
    lines += ["process " + " ".join(map(str, range(count))), "rate" + " -1" * count]
    lines += [f"{name[:-2]} shape" + " 1" * count for name in list(search.variations)[::2]]
    for name, factor in search.rates.items():
        lines.append(
            f"{name}_xsec lnN " + " ".join(str(factor) if p == name else "-" for p in processes)
        )
    (folder / "card.txt").write_text("\n".join([*lines, "* autoMCStats 0", ""]))
    return folder / "card.txt"


def one_card(search: Search, seed: int) -> list[float]:
    """Returns the achieved Z of a rebinned card, of the rules on the events, and of the fine bins.
    Then come the reported and the claimed Z of the new and the fine bins, and the Z that training
    on the histogram reports with real folds and with artificial ones."""
    trains = np.random.default_rng(seed).random(len(search.x)) < 0.5
    first, second = search.half(trains), search.half(~trains)
    with tempfile.TemporaryDirectory() as folder:
        card = tb.rebin_datacard(
            write_card(first, Path(folder)), Path(folder, "new"), progress=False
        )
    histogram = fine_histogram(first)
    new, fine = (
        lambda x, score, inner=edges[1:-1]: np.digitize(score, inner)
        for edges in (card.edges["sr"], histogram.axes["score"].edges)
    )
    rivals = new, rule(first, 10, 0), rule(first, 5, 5), fine
    figures = [achieved(first, second, cuts, with_x=False) for cuts in rivals]
    for name in ("new", "as they were"):
        figures += [card.figures[name].achieved.value, card.figures[name].claimed]
    model = tb.FitModel(rates={f"{name}_xsec": {name: k} for name, k in search.rates.items()})
    roles = {first.process[first.is_signal][0]: "signal", "*": "background"}
    for given in (histogram, histogram[{"fold": sum}]):
        result = tb.train(
            tb.TrainingSums.from_hist(given, roles=roles), model=model, progress=False
        )
        assert result.significance
        figures.append(result.significance.value)
    return figures


def one_learned_score(search: Search, seed: int, with_classifier: bool) -> list[float]:
    """Returns the achieved Z of a learned score and of the two rules on the classifier, and the
    reported Z. Each event meets the score that was learned without its fold."""
    trains = np.random.default_rng(seed).random(len(search.x)) < 0.5
    first, second = search.half(trains), search.half(~trains)

    def inputs(half: Search, changed: dict[str, Array]) -> dict[str, Any]:
        features = changed.get("features", half.features)
        assert features is not None
        score = changed.get("score", half.score) if with_classifier else None
        return {"score": score, "features": {f"f{k}": f for k, f in enumerate(features.T)}}

    sums = tb.TrainingSums.from_arrays(
        None,
        label=first.is_signal,
        weight=first.weight,
        axis=None,
        process=first.process,
        event_id=np.arange(len(first.x)),
        variations={
            n: c if "weight" in c else inputs(first, c) for n, c in first.variations.items()
        },
        **inputs(first, {}),
    )
    model = tb.FitModel(rates={f"{name}_xsec": {name: k} for name, k in search.rates.items()})
    result = tb.train(sums, model=model, progress=False)
    assert result.significance

    def categorized(half: Search) -> Search:
        """Returns the events with their category in place of their score."""
        cuts = partial(
            result.categorizer, None, fold=result.categorizer.fold_of(np.arange(len(half.x)))
        )
        variations = {n: c | {"score": cuts(**inputs(half, c))} for n, c in half.variations.items()}
        return replace(half, score=cuts(**inputs(half, {})), variations=variations)

    ours = achieved(categorized(first), categorized(second), lambda x, score: score, with_x=False)
    rules = (achieved(first, second, rule(first, *n), with_x=False) for n in ((10, 0), (5, 5)))
    return [ours, *rules, result.significance.value]


def learned_scores() -> None:
    print("Learned scores: achieved Z; gain over the better rule; reported/achieved")
    for search, with_classifier in product(higgs_to_ww(), (True, False)):
        figures = [one_learned_score(search, seed, with_classifier) for seed in range(DIVISIONS)]
        ours, *rules, reported = np.transpose(figures)
        rival = max(rules, key=np.mean)
        gain = 100 * (ours - rival) / rival.mean()
        print(
            f"{search.name}, {'with' if with_classifier else 'without'} the classifier:",
            f"{ours.mean():.3f}; {gain.mean():.1f} ± {gain.std(ddof=1):.1f}%;",
            f"{reported.mean() / ours.mean():.3f}",
            flush=True,
        )


def cards() -> None:
    print("Cards: achieved by new bins, flat signal, TransfoD, fine bins; reported and claimed of")
    print("the new and the fine bins; reported with real and with artificial folds")
    for search in higgs_to_ww():
        figures = np.array([one_card(search, seed) for seed in range(DIVISIONS)])
        print(search.name, *(f"{mean:.3f};" for mean in figures.mean(axis=0)), flush=True)


def main() -> None:
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    print("Events; achieved Z; gain over flat signal; TransfoD; optimised flat; reported/achieved")
    for search in chain(higgs_to_ww(), public_samples()):
        for with_x in (True, False):
            ours, *rules, reported = np.transpose(
                [one_division(search, seed, with_x) for seed in range(DIVISIONS)]
            )
            gains = (100 * (ours - rival) / rival.mean() for rival in rules)
            print(
                f"{search.name}, {'with x' if with_x else 'score alone'}: {len(search.x)};",
                f"{ours.mean():.3f};",
                *(f"{gain.mean():.1f} ± {gain.std(ddof=1):.1f}%;" for gain in gains),
                f"{reported.mean() / ours.mean():.3f} ± {(reported / ours).std(ddof=1):.3f}",
                flush=True,
            )
    cards()
    learned_scores()


if __name__ == "__main__":
    main()
