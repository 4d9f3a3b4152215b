"""Everything that training needs to know of the events, as sums that add."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import hist
import numpy as np

from .._util.arrays import DEFAULT_SENTINELS, of_classifier
from .._util.errors import InputError, warn
from .._util.estimate import number
from .._util.public import unwrap, wrap
from .._util.summary import Summary
from ..binning.slices import DEFAULT_SLICES
from ..categorizer.categorizer import Categorizer
from ..samples.observables import Observables
from ..samples.selection import ACCEPTED
from .dense import SIGNAL, VARIANCES, WEIGHTED_P, YIELDS, DenseSums
from .from_arrays import sums_of_arrays
from .from_hist import score_sums_of
from .given_hists import given_regions
from .pass_result import PassResult
from .score_sums import ScoreSums
from .sums_layout import SumsLayout


class TrainingSums(PassResult[ScoreSums]):
    """Σw, Σw², Σw·p and Σw·y by fold, x-bin and score slice. `train` needs nothing else."""

    _inner_type = ScoreSums

    @classmethod
    def from_arrays(
        cls,
        x: Any,
        score: Any,
        label: Any,
        weight: Any = None,
        *,
        axis: Any,
        folds: int = 5,
        event_id: Any = None,
        score_range: Any = "auto",
        slices: int = DEFAULT_SLICES,
        subdivisions: int = 1,
        clamp: bool = False,
        sentinels: Sequence[float] = DEFAULT_SENTINELS,
        categorizer: Categorizer | None = None,
        process: Any = None,
        variations: Mapping[str, Any] | None = None,
        eft: Any = None,
        features: Any = None,
    ) -> Self:
        """Fills the sums from events in memory.

        Args:
            x: The fitted variable. For several axes, a tuple in their order or a dict by their
                names.
            score: The classifier's output. Higher means more like signal. For a multiclass network,
                a dict of its outputs by name.
            label: 1 for signal and 0 for background.
            weight: In expected events. By default 1.
            axis: The hist axis of the fit, a list of them, or None for a counting experiment.
            folds: Into how many parts to divide the events, for cross-validation.
            event_id: Whole numbers that decide an event's fold. By default its x and score do.
            score_range: As for `TrainingProcessor`.
            slices: As for `TrainingProcessor`.
            subdivisions: As for `TrainingProcessor`.
            clamp: Count an x off the axis in its nearest bin.
            sentinels: Values of x or the score that mean "missing".
            categorizer: Sum in its categories instead of in slices.
            process: The name of each event's process, for a `FitModel`. Without it, the processes
                are "signal" and "background".
            variations: As in `Observables`.
            eft: As in `Observables`.
            features: As in `Observables`.

        Returns:
            Sums for `train`. Their `cutflow` counts the events that could not be used.

        >>> axis = hist.axis.Regular(2, 110, 150, name="mass")
        >>> sums = tb.TrainingSums.from_arrays([120, 125, 170], [2, 0, 1], [1, 0, 0], axis=axis)
        >>> {reason: count.events for reason, count in sums.cutflow["arrays"].items()}
        {'x off the axis': 1, 'accepted': 2}
        """
        layout = SumsLayout.of(
            axis,
            folds,
            slices,
            score_range,
            subdivisions,
            clamp,
            categorizer,
            sentinels,
            bool(variations),
        )
        if label is None:
            raise InputError("label is needed: 1 for each signal event and 0 for background.")
        given = Observables(
            x,
            score,
            weight=weight,
            label=label,
            event_id=event_id,
            variations=variations,
            eft=eft,
            features=features,
        )
        sums = wrap(cls, ScoreSums(layout, sums_of_arrays(layout, given, process)))
        warn(sums.warnings)
        return sums

    @classmethod
    def from_hist(
        cls,
        histogram: Any,
        *,
        roles: Mapping[str, str],
        names: Mapping[str, str] | None = None,
        signal_regions: Sequence[str] = (),
        control_regions: Sequence[str] = (),
    ) -> Self:
        """Takes the sums from histograms of your own, in expected events.

        Args:
            histogram: A `hist.Hist` with Weight storage, and with axes of the process and the
                score. It may have axes of the variation and the fold. All its other axes are x.
                Or a dict of them by dataset, whose keys name the processes if no axis does.
            roles: "signal", "background" or "data", by process or pattern. "*" is for all others.
            names: If yours differ: the names of the axes "process", "variation", "fold", "score",
                "category" and "region", and that of the "nominal" variation.
            signal_regions: Their names, if there are several regions. These are keys of a dict,
                outside or inside that by dataset, or values of an axis. No others are read.
            control_regions: The same for regions that are fitted, but not categorized.

        Returns:
            Sums for `train`, whose thresholds will be edges of the score's axis.
        """
        regions = given_regions(histogram, roles, names, signal_regions, control_regions)
        sums = wrap(cls, score_sums_of(regions))
        warn(sums.warnings)
        return sums

    @property
    def axes(self) -> tuple[Any, ...]:
        """The hist axes of x."""
        return tuple(component.to_hist() for component in self._inner.layout.grid.components)

    @property
    def folds(self) -> int:
        """Into how many parts the events are divided, for cross-validation."""
        return self._inner.layout.folds

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the score's outputs; none if it is one plain score."""
        return tuple(of_classifier(self._inner.outputs))

    @property
    def histogram(self) -> Any:
        """The normalised sums as a `hist.Hist`: sum (w, w2, wp, wy), fold, x, score or category."""
        dense, fine_bins = self._inner.dense, self._inner.layout.grid.fine_bins
        if self._inner.layout.categorizer is None:
            last = hist.axis.Variable(dense.edges, name="score")
        else:
            last = hist.axis.Integer(-1, self._inner.layout.width - 1, name="category")
        result = hist.Hist(
            hist.axis.StrCategory(
                ["w", "w2", "wp", "wy"], name="sum" + "_" * ("sum" in fine_bins.names)
            ),
            hist.axis.Integer(0, self.folds, name="fold"),
            *(component.to_hist() for component in fine_bins.components),
            last,
        )
        both = [dense.folds[:, pair].sum(axis=1) for pair in (YIELDS, VARIANCES, WEIGHTED_P)]
        result.view()[...] = np.reshape([*both, dense.folds[:, SIGNAL]], result.shape)
        return result

    def _headline(self) -> str:
        return f"{self._inner.layout.grid.size} x-bins, {self.folds} folds"

    def _summary(self) -> Summary:
        rows = []
        for name, counts in self.cutflow.items():
            events, weight = counts.get(ACCEPTED, (0, 0.0))
            read = sum(count.events for count in counts.values())
            rows.append([name, f"{read:,}", f"{events:,}", number(weight)])
        title = f"Training sums: {self._headline()}"
        return Summary(title, ["dataset", "events read", "used", "yield"], rows, self.warnings)


def trainable_sums(sums: TrainingSums, *, or_outputs: bool = False) -> DenseSums:
    """The dense view of a user's sums, if they can be trained on."""
    if not isinstance(sums, TrainingSums):
        raise InputError(
            f"Expected TrainingSums, not {type(sums).__name__}. A Runner with savemetrics returns "
            "(sums, metrics); the output of your own processor needs `postprocess`."
        )
    if unwrap(sums).layout.control:
        raise InputError("A control region has no categories. Train on a signal region's sums.")
    if unwrap(sums).layout.categorizer is not None:
        raise InputError(
            "These sums hold a categorizer's categories, not slices. Give them to lloyd_step, or "
            "fill them without a categorizer."
        )
    if unwrap(sums).outputs and not or_outputs:
        raise InputError(
            "This needs one score, but these sums have several outputs. `train` combines them."
        )
    unwrap(sums).dense.require_both_classes()
    return unwrap(sums).dense
