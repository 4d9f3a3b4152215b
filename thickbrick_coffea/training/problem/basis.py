"""The functions of an event's features, of which a learned score is a sum.

They are a broken line in each feature, alone and times a probability p of being signal. p comes
from a logistic regression on the classifier, or on the features if there is none.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from ..._util.arrays import UNDEFINED, Array, divide, of_classifier
from ..._util.numerics import cumulative_shares, newton_minimum
from ...categorizer.combination import Combination, coefficients, hats
from ...histograms.dense import LeftOut
from ...histograms.kept_events import View
from .events import OutputEvents

#: The knots of each line in the logistic regression, and those of them that the score's lines have.
_KNOTS, _KNOTS_OF_THE_SCORE = 7, 3
#: The highest power of p that enters by itself.
_POWERS = 3
#: In simulated events.
_RIDGE_OF_THE_REGRESSION = 2.0
_EVENTS_IN_THE_REGRESSION = 50_000
#: The score's standard deviation, if the signal and the background count alike.
_SPREAD = 2.0
#: The logit of p is lowered by this, so that p follows s / b over more of the signal.
_LOWERED = 1.0

#: The logit of p: a weight for each of the `hats`, and an offset for each bin.
Regression = tuple[Array, Array]


def _knots_of(values: Array, weight: Array) -> tuple[float, ...]:
    distinct, place = np.unique(values, return_inverse=True)
    shares = cumulative_shares(np.bincount(place, weight) * (distinct > UNDEFINED))
    levels = np.linspace(0.02, 0.98, _KNOTS) - 1e-7 * np.pi  # equal weights must not tie
    if not shares[-1]:
        return (0.0,)
    return tuple(np.unique(distinct[np.searchsorted(shares, levels)]).tolist())


def _coarser(count: int, wanted: int) -> Array:
    """Returns a few of the `hats` of so many knots as sums of all, shaped (all, few)."""
    kept = np.unique(np.linspace(0, count - 1, wanted).round())
    lines = [np.interp(range(count), kept, row) for row in np.eye(len(kept))]
    return np.asarray(block_diag(np.transpose(lines), 1.0))


class Basis:
    """The functions of one region's events. x is one more input, which is known by its bin."""

    def __init__(self, events: OutputEvents) -> None:
        self.events = events
        self._balanced = events.balanced
        self.knots = tuple(_knots_of(values, self._balanced) for values in events.nominal.outputs)
        grid, self._scores = events.grid, len(of_classifier(events.outputs))
        of_x = [np.ones((grid.size, 1))]
        for component, values in zip(grid.components, grid.centres, strict=True):
            if component.continuous:
                knots = _knots_of(values[events.bin], self._balanced)
                of_x.append(
                    hats((knots,), values[None]) @ _coarser(len(knots), _KNOTS_OF_THE_SCORE + 1)
                )
            else:
                of_x.append(np.equal.outer(values, component.centres))
        self._of_x = np.hstack(of_x)
        lines = [_coarser(len(knots), _KNOTS_OF_THE_SCORE) for knots in self.knots]
        self._lines = block_diag(*lines)
        of_lines = np.repeat(events.outputs, [line.shape[1] for line in lines]).tolist()
        #: The input that each function is of, or "".
        self.inputs = np.array(2 * of_lines + [""] * (self._of_x.shape[1] * (_POWERS + 1)))

    @cached_property
    def tilts(self) -> dict[str, Array]:
        """For each feature, a factor from −1 to 1 that rises with a background event's rank."""
        view, tilts = self.events.nominal, {}
        features = slice(self._scores, None)
        for name, values in zip(self.events.outputs[features], view.outputs[features], strict=True):
            weight = np.abs(view.weight) * (view.label == 0) * (values > UNDEFINED)
            place = np.unique(values, return_inverse=True)[1]
            shares = divide(np.bincount(place, weight), weight.sum())
            tilts[name] = ((2 * np.cumsum(shares) - shares - 1)[place] * (weight > 0)).astype("f4")
        return tilts

    @cached_property
    def any_score(self) -> Combination:
        """One that needs no training, and that a shift of any input moves."""
        regression = np.zeros(len(self._lines)), np.zeros(len(self._of_x))
        return self.combination(regression, np.sin(np.arange(len(self.inputs)) ** 2))

    def regression(self, left_out: LeftOut) -> Regression:
        """Fits p without some folds."""
        view = self.events.nominal
        taken = np.flatnonzero(~np.isin(view.fold, left_out))
        taken = taken[:: 1 + len(taken) // _EVENTS_IN_THE_REGRESSION]
        used = slice(self._scores or None)
        by_hat = hats(self.knots[used], view.outputs[used][:, taken]).toarray()
        design = np.c_[by_hat, self._of_x[self.events.bin[taken]]]
        label, weight = view.label[taken], self._balanced[taken]
        weight = weight * divide(weight.sum(), weight @ weight)
        ridge = _RIDGE_OF_THE_REGRESSION * np.eye(design.shape[1])

        def cost(terms: Array) -> tuple[float, Array]:
            logits = design @ terms
            misfit = weight @ (np.logaddexp(0, logits) - label * logits)
            return float(misfit + terms @ ridge @ terms / 2), expit(logits)

        def derivatives(terms: Array, p: Array) -> tuple[Array, Array]:
            gradient = (weight * (p - label)) @ design + ridge @ terms
            return gradient, design.T * (weight * p * (1 - p)) @ design + ridge

        terms = newton_minimum(np.zeros(len(ridge)), cost, derivatives, 0.1)
        of_hats, of_x = np.split(terms, [by_hat.shape[1]])
        return np.pad(of_hats, (0, len(self._lines) - len(of_hats))), self._of_x @ of_x - _LOWERED

    def functions(self, regression: Regression, view: View, piece: slice) -> Array:
        """Returns their values, shaped (event, function)."""
        bins = self.events.sums.layout.grid.parent_bins[view.bin[piece]]
        by_hat = hats(self.knots, view.outputs[:, piece])
        p = expit(by_hat @ regression[0] + regression[1][bins])[:, None]
        lines, of_x = by_hat @ self._lines, self._of_x[bins]
        return np.hstack([lines, lines * p, *(of_x * p**power for power in range(_POWERS + 1))])

    def combination(self, regression: Regression, terms: Array) -> Combination:
        """Returns the score that has these coefficients of the functions, on a usual scale."""
        some = slice(None, None, 1 + len(self._balanced) // _EVENTS_IN_THE_REGRESSION)
        score = self.functions(regression, self.events.nominal, some) @ terms
        terms = terms * divide(
            _SPREAD, np.sqrt(np.cov(score, aweights=self._balanced[some], ddof=0))
        )
        of_lines, of_x = np.split(terms, [2 * self._lines.shape[1]])
        weights = np.r_[[regression[0]], of_lines.reshape(2, -1) @ self._lines.T]
        offsets = np.c_[regression[1], self._of_x @ of_x.reshape(_POWERS + 1, -1).T]
        weights = np.pad(weights, [(0, _POWERS - 1), (0, 0)])
        return Combination(
            kind="learned",
            outputs=self.events.outputs,
            logits=False,
            classes=(),
            sets=(coefficients(weights, offsets, np.ones((len(offsets), 1, len(weights)))),),
            knots=self.knots,
        )
