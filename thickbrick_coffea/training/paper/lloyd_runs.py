"""How a run of Lloyd's algorithm starts and stops, wherever its steps are taken."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._util.arrays import Array
from ..._util.numerics import cumulative_shares
from ...histograms.dense import YIELDS, cell_sums, sums_above
from ..cuts.search import Search
from .lloyd_options import Lloyd


def starts(search: Search, options: Lloyd, given: Array | None) -> Iterator[Array]:
    """Yields the first cuts of each run."""
    random = np.random.default_rng(options.seed)
    shares = np.pad(cumulative_shares(search.smoothed[YIELDS]).mean(axis=0), [(0, 0), (1, 0)])
    for run in range(options.restarts + 1):
        if run == 0 and given is not None:
            cuts = np.rint(given).astype(np.intp)
        else:
            ranks = np.arange(search.categories + 1) + search.reject
            levels = ranks / (search.counts[:, None] + search.reject + 1e-6)
            if run > 0 or options.start == "random":
                levels = np.sort(random.random(levels.shape), axis=1)
            cuts = (shares[:, None, 1:] < levels[..., None]).sum(axis=-1)
            cuts[:, 0] *= search.reject
        cuts[np.arange(search.categories + 1) >= search.counts[:, None]] = search.width
        yield cuts


def weight_by_category(search: Search, cuts: Array) -> Array:
    """Returns the weight of the rejected events and of each category."""
    weight = sums_above(np.abs(search.smoothed[YIELDS]).sum(axis=0, keepdims=True))
    return cell_sums(weight, np.c_[np.zeros_like(cuts[:, 0]), cuts])[0]


def reassigned_share(before: Array, after: Array) -> float:
    """Returns the share of the weight that changed category, from two `weight_by_category`."""
    old = sums_above(before)
    new = sums_above(after)
    stayed = np.minimum(old[:, :-1], new[:, :-1]) - np.maximum(old[:, 1:], new[:, 1:])
    moved = 1 - np.maximum(stayed, 0).sum() / old[:, 0].sum()
    return float(moved) if moved > 1e-12 else 0.0


class Step(NamedTuple):
    """The distance after a step, and the share of the weight that it moved."""

    distance: float
    reassigned: float


@dataclass
class LloydRun:
    """The history of one run, and why it stopped. The first entry is the start."""

    options: Lloyd
    steps: list[Step] = field(default_factory=list)
    stopped: str = ""
    _visited: set[bytes] = field(default_factory=set)

    def goes_on(self, distance: float, reassigned: float, state: Array) -> bool:
        """Records a step, and says whether to take another."""
        options = self.options
        key = state.tobytes()
        if self.steps:
            before = self.steps[-1].distance
            if reassigned == 0:
                self.stopped = "converged: no event changed category"
            elif reassigned <= options.min_reassigned:
                self.stopped = f"at most {options.min_reassigned:g} of the weight was reassigned"
            elif key in self._visited:
                self.stopped = "cycle: earlier thresholds came back"
            elif options.min_gain and distance - before < options.min_gain * abs(before):
                self.stopped = f"the gain fell below {options.min_gain:g}"
            elif len(self.steps) >= options.max_steps:
                self.stopped = f"the limit of {options.max_steps} steps was reached"
        self.steps.append(Step(float(distance), float(reassigned)))
        self._visited.add(key)
        return not self.stopped
