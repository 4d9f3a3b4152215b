"""How Lloyd's algorithm starts and stops, wherever its steps are taken."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .arrays import Array
from .categorizer import Categorizer
from .errors import InputError, check_choice, check_count, check_positive

KERNELS = ("gaussian", "epanechnikov", "triangular", "rectangular")


@dataclass(frozen=True, kw_only=True)
class Lloyd:
    """Options of the paper's algorithm 1. Pass as `train(method=Lloyd(...))`."""

    #: "quantiles" (of the balanced classes), "random", a list of scores, or a Categorizer.
    start: str | Sequence[float] | Categorizer = "quantiles"
    #: Further runs from random starts. The best is kept.
    restarts: int = 0
    seed: int = 0
    #: Stop once a step moves no more than this share of the weight...
    min_reassigned: float = 0.0
    #: ...or raises the distance by less than this share.
    min_gain: float = 0.0
    max_steps: int = 200
    #: Estimate p_c(x) by kernel regression instead of bin by bin. The thresholds become curves.
    kernel: str | None = None
    #: The kernel's σ or half width in units of x: one, one for each continuous axis, or "auto".
    bandwidth: str | float | Sequence[float] = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.start, str):
            check_choice("start", self.start, ("quantiles", "random"))
        check_count("restarts", self.restarts, 0, 1000)
        check_count("seed", self.seed, 0, 2**63)
        check_count("max_steps", self.max_steps, 1, 100_000)
        check_positive("min_reassigned", self.min_reassigned, or_zero=True)
        check_positive("min_gain", self.min_gain, or_zero=True)
        if self.kernel is not None:
            check_choice("kernel", self.kernel, KERNELS)
        if isinstance(self.bandwidth, str):
            check_choice("bandwidth", self.bandwidth, ("auto",))
            return
        for width in self.bandwidth if isinstance(self.bandwidth, Sequence) else [self.bandwidth]:
            check_positive('bandwidth (or "auto")', width)
        if self.kernel is None:
            raise InputError('A bandwidth needs a kernel. Add one, such as kernel="gaussian".')


class Step(NamedTuple):
    """The distance after a step, and the share of the weight that it moved."""

    distance: float
    reassigned: float


@dataclass
class Run:
    """The history of one run, and why it stopped. The first entry is the start."""

    options: Lloyd
    steps: list[Step] = field(default_factory=list)
    stopped: str = ""
    _visited: set[bytes] = field(default_factory=set)

    def goes_on(self, distance: float, reassigned: float, state: Array) -> bool:
        """Records a step, and says whether to take another."""
        options, key = self.options, state.tobytes()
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
