"""One signal region whose events are to be categorized."""

from functools import cached_property

import numpy as np

from ..._util.arrays import of_classifier
from ..._util.numerics import cumulative_shares, quantile_places
from ...categorizer.combination import Combination
from ...categorizer.thresholds import StoredThresholds, Thresholds
from ...fit.description import StoredModel
from ...histograms.dense import SIGNAL, LeftOut
from ...histograms.score_sums import ScoreSums
from ...histograms.yields import RegionYields
from .basis import Basis
from .combinations import Combinations
from .events import OutputEvents
from .microcells import Microcells
from .placement import to_slice_positions
from .simulation import Simulation

_QUANTILES = 32


class Region:
    """Its sums, and its simulation on any score that can be made of them."""

    def __init__(
        self,
        sums: ScoreSums,
        model: StoredModel | None,
        training_ratio: float | None,
        smooth_in_x: bool,
    ) -> None:
        """With `smooth_in_x`, a score that is made from several outputs has no steps in x."""
        self.sums = sums
        self.name = sums.layout.region
        self.grid = sums.layout.grid
        self._parameters = (model or StoredModel()).parameters
        self.events = OutputEvents(sums, self._parameters.coefficients) if sums.outputs else None
        self.combinations = None
        #: Whether it has features, from which a score is learned.
        self.learns = len(of_classifier(sums.outputs)) < len(sums.outputs)
        self.basis = Basis(self.events) if self.events and self.learns else None
        if self.events and of_classifier(sums.outputs):
            events = self.events.without_features() if self.learns else self.events
            self.combinations = Combinations(events, model or StoredModel(), smooth_in_x)
        self._has_model = model is not None
        self._training_ratio = training_ratio
        self._simulations: dict[int, tuple[Combination | None, Simulation]] = {
            0: (None, Simulation(sums, training_ratio, not sums.outputs, self._parameters))
        }

    def simulation(self, combination: Combination | None) -> Simulation:
        """Returns the simulation on the score that a combination makes of the outputs."""
        # The entry holds the combination too, so that no other can take over its id.
        key = 0 if combination is None else id(combination)
        if key not in self._simulations:
            assert self.events is not None
            assert combination is not None
            sums = self.events.replayed(combination, variations=self._has_model)
            simulation = Simulation(
                sums, self._training_ratio, combination.is_one_score, self._parameters
            )
            self._simulations[key] = (combination, simulation)
        return self._simulations[key][1]

    @property
    def plain_score(self) -> Combination | None:
        """A score that needs no training, for whatever does not depend on the score."""
        if self.basis:
            return self.basis.any_score
        return self.combinations.largest if self.combinations else None

    def yields(self, cuts: StoredThresholds, *, uncut: bool = False) -> RegionYields:
        """Returns the raw yields that some cuts give on all folds, or those before the cuts."""
        sums = self.simulation(cuts.combination).by_process(None)
        if uncut:
            return sums.in_categories(sums.without(()), None)
        yields = sums.in_categories(
            sums.without(()), to_slice_positions(Thresholds(cuts), sums.dense)
        )
        return yields.under(cuts)

    @cached_property
    def microcells(self) -> Microcells:
        assert self.events is not None
        return Microcells(self.events, self._parameters)

    def finest(self, left_out: LeftOut) -> RegionYields:
        """Returns its yields in very many categories: the microcells, or quantiles of the
        signal."""
        if self.events:
            return self.microcells.yields(left_out)
        sums = self.simulation(None).by_process(None)
        shares = cumulative_shares(sums.dense.total[SIGNAL])
        cuts = quantile_places(shares, np.arange(_QUANTILES + 1) / _QUANTILES)
        cuts[:, -1] = sums.dense.width
        return sums.in_categories(sums.without(left_out), cuts[:, None])

    @cached_property
    def in_blocks(self) -> RegionYields:
        """All its yields, with each block of slices as a category."""
        sums = self.simulation(self.plain_score).by_process(None)
        return sums.in_blocks(sums.without(()))
