"""How good and honest the default training is: `python -m benchmarks.statistics [NAME ...]`."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import hist
import numpy as np
from scipy.special import expit, logit

import thickbrick_coffea as tb
from thickbrick_coffea._util.arrays import Array, divide
from thickbrick_coffea.fit.asimov import asimov_q0
from thickbrick_coffea.samples.toy import toy_ratio

from .peers import sums_of, thickbrick_cuts

Score = Callable[[Array, Array], Array]

OPTIMUM = 4.88766  # Pearson distance of the best two categories at S = B = 1, by quadrature
SCORES: dict[str, Score] = {
    "the true p": lambda x, x_c: expit(np.log(toy_ratio(x, x_c))),
    "an overconfident p": lambda x, x_c: expit(2.5 * logit(SCORES["the true p"](x, x_c)) + 1),
    "a score whose best cuts are flat": lambda x, x_c: expit(1 - x_c**2 / 18),
}


def true_cells(cuts: Any, score: Score, categories: int) -> tuple[Array, Array]:
    """The signal and background at S = B = 1, in 400 columns of x, by quadrature."""
    x, x_c = np.meshgrid((np.arange(400) + 0.5) / 20 - 10, (np.arange(500) + 0.5) / 50)
    inside = cuts(x.ravel(), score(x, x_c).ravel()).reshape(x.shape)[..., None] == np.arange(
        categories
    )
    return (toy_ratio(x, x_c)[..., None] * inside).sum(axis=0) / x.size, inside.sum(axis=0) / x.size


def learning_curve() -> None:
    for name, score in SCORES.items():
        print(f"Share of the optimum with {name}: default, flat cuts, ThickBrick, no MC limit")
        for size, repeats in ((10**3, 30), (10**4, 20), (10**5, 6), (10**6, 2)):
            shares = []
            for seed in range(repeats):
                toy = tb.toy_sample(size // 2, seed=seed)
                sums = sums_of(toy, values := score(toy.x, toy.x_c))
                train = partial(tb.train, sums, 2, distance="pearson")
                trained = [
                    train().categorizer,
                    train(method="flat").categorizer,
                    thickbrick_cuts(toy, values, 2, False),
                    train(max_mc_uncertainty=None).categorizer,
                ]
                cells = [true_cells(cuts, score, 2) for cuts in trained]
                shares.append([(s[b > 0] ** 2 / b[b > 0]).sum() / OPTIMUM for s, b in cells])
            means, errors = np.mean(shares, axis=0), np.std(shares, axis=0, ddof=1) / repeats**0.5
            print(
                f"{size:>9}",
                *(f"  {m:.4f} ± {e:.4f}" for m, e in zip(means, errors, strict=True)),
                flush=True,
            )


def honesty(repeats: int = 200) -> None:
    print("Reported over achieved Z: held out, in sample; share within 1σ and 2σ")
    axis, signal, background = hist.axis.Regular(10, -10, 10), 30.0, 300.0
    cases = [("the true p", size, 3) for size in (2_000, 20_000, 200_000)]
    for name, size, count in (
        *cases,
        ("a score whose best cuts are flat", 5_000, 3),
        ("the true p", 5_000, "auto"),
    ):
        rows = []
        for seed in range(repeats):
            toy = tb.toy_sample(size // 2, signal=signal, background=background, seed=seed)
            result = tb.train(sums_of(toy, SCORES[name](toy.x, toy.x_c), axis=axis), count)  # type: ignore[arg-type]
            assert result.significance is not None
            cuts, templates = result.categorizer, result.in_sample
            s, b = (
                total * cells.reshape(10, 40, -1).sum(axis=1)
                for total, cells in zip(
                    (signal, background),
                    true_cells(cuts, SCORES[name], cuts.categories),
                    strict=True,
                )
            )
            # With V = s² / q, a cell by itself has the Z² of the Asimov formula.
            u = divide(
                asimov_q0(templates.signal, templates.background, templates.background_variance),
                templates.signal,
            )
            variance = divide(s**2, asimov_q0(s, b, b * background * 2 / size))
            truth = (u * s).sum() / np.sqrt((u**2 * variance).sum())
            z, error = result.significance
            rows.append([z / truth, templates.significance() / truth, abs(z - truth) / error])
        held_out, in_sample, pulls = np.array(rows).T
        print(
            f"{name}, {size} events, C = {count}:",
            f"{held_out.mean():.4f} ± {held_out.std() / repeats**0.5:.4f},",
            f"{in_sample.mean():.4f}; {(pulls < 1).mean():.0%}, {(pulls < 2).mean():.0%}",
            flush=True,
        )


def noise(repeats: int = 200) -> None:
    claims = 0
    for seed in range(repeats):
        toy = tb.toy_sample(2500, signal=30, background=300, seed=seed)
        score = np.random.default_rng([1, seed]).random(5000)
        sums = sums_of(toy, score, axis=hist.axis.Regular(10, -10, 10))
        claims += tb.train(sums, 2 + seed % 2, reject=seed % 4 < 2).gains
    print(f"A score of pure noise claims a gain in {claims} of {repeats} samples")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.AnalysisWarning)  # the smallest samples have thin bins
    studies: list[Callable[[], None]] = [learning_curve, honesty, noise]
    for study in studies:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
