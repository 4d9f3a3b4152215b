"""The options of Lloyd's algorithm."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..._util.errors import InputError, check_choice, check_count, check_positive
from ...categorizer.categorizer import Categorizer

KERNELS = ("gaussian", "epanechnikov", "triangular", "rectangular")


@dataclass(frozen=True, kw_only=True)
class Lloyd:
    """Options of the paper's algorithm 1. Pass as `train(method=Lloyd(...))`.

    Args:
        start: "quantiles" (of the balanced classes), "random", a list of scores, or a Categorizer.
        restarts: Further runs from random starts. The best is kept.
        seed: Of the random starts.
        min_reassigned: Stop once a step moves no more than this share of the weight.
        min_gain: Stop once a step raises the distance by less than this share.
        max_steps: Stop after so many steps in any case.
        kernel: Estimate p_c(x) by kernel regression instead of bin by bin. The thresholds become
            curves, and p is the calibrated one unless `train` gets another `purity`.
        bandwidth: The kernel's σ or half width in units of x: one, one for each continuous axis, or
            "auto" for the one whose p_c(x) best predicts each fold from the others.
    """

    start: str | Sequence[float] | Categorizer = "quantiles"
    restarts: int = 0
    seed: int = 0
    min_reassigned: float = 0.0
    min_gain: float = 0.0
    max_steps: int = 200
    kernel: str | None = None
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
