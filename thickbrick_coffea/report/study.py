"""What one page is of: some cuts, one hypothesis, and one set of yields."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, listing
from .._util.notes import Note
from .._util.public import unwrap
from ..categorizer.by_region import Categorizers, by_region
from ..categorizer.categorizer import Categorizer
from ..fit.blinding import about_exposure
from ..fit.channels import Channel, Channels, prepare_channels
from ..fit.description import StoredModel
from ..fit.expected import ExpectedFit, expected_fit
from ..fit.goodness_of_fit import about_agreement
from ..fit.hypotheses import signal_in_words
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates
from ..histograms.process_sums import ProcessSums
from ..histograms.provenance import about_other_events, about_other_model
from ..histograms.training_sums import TrainingSums
from ..histograms.yields import RegionYields
from ..training.evaluation import by_category
from ..training.problem.region import Region
from ..training.record import Record
from ..training.result import TrainingResult
from ..training.signal_regions import for_the_model


def _cuts_shown(result: Any, sums: TrainingSums, templates: Templates | None) -> Categorizers:
    """Returns the cuts that filled the templates, by region. Lone cuts have the name ""."""
    if isinstance(result, TrainingResult):
        candidates = [c for c in (result.categorizers, result.flat_categorizers) if c]
    else:
        candidates = [by_region(result, "write_html")]
    names = list(candidates[0])
    for source in (sums, templates or sums):
        if len(names) > 1 and (unknown := [name for name in names if name not in source.regions]):
            raise InputError(
                f"The {type(source).__name__} lack the regions of some cuts: {listing(unknown)}. "
                "Give those of the same regions as the cuts."
            )
    for cuts in candidates:
        if templates is None or all(
            templates.regions.get(name, templates).categorizer == categorizer
            for name, categorizer in cuts.items()
        ):
            return cuts
    raise InputError("The templates were filled with another categorizer. Apply this one first.")


class Study:
    """The yields are those of the templates or, without these, of the training's sums."""

    def __init__(
        self,
        result: TrainingResult | Categorizer | Mapping[str, Categorizer],
        sums: TrainingSums,
        templates: Templates | None,
        model: FitModel | None,
        unblind: bool,
    ) -> None:
        self.cuts = _cuts_shown(result, sums, templates)
        self.sums = sums
        self.templates = templates
        self.unblind = unblind
        self.first = next(iter(self.cuts.values()))
        self.kind_of_cuts = unwrap(self.first).stored.kind_of_cuts
        self.record = Record.of(self.first)
        self.figures = self.record.whole
        #: The arguments of the training.
        self.options = self.first.training
        saved = self.options.get("model")
        self.model = FitModel(**saved) if model is None and saved is not None else model
        self._as_trained = for_the_model(sums, self.model)
        self.description = stored_model(self.model) or StoredModel()
        names = list(self.description.hypotheses)
        named = self.figures.its_hypothesis
        self.hypothesis: str | None = named if named in names else next(iter(names), None)

    @cached_property
    def mismatches(self) -> list[str]:
        """Warnings on the sums and the model, if the training's figures are of others."""
        texts = []
        for name, cuts in self.cuts.items():
            stored, sums = unwrap(cuts).stored, unwrap(self.sums_of(name))
            if "yields" in stored.training and stored.grid.same_bins(sums.layout.grid):
                yields = by_category(self.regions[name], stored)
                datasets = sums.nominal_datasets
                texts += about_other_events(stored.training, "yields", "sums", datasets, yields)
        return texts + about_other_model(self.options, self.model.to_dict() if self.model else {})

    @property
    def shows_data(self) -> Array:
        """For each bin of the fit, whether it has data that may be seen."""
        has_data = self.templates and any(p.role == "data" for r in self._yields for p in r.yields)
        visible = [channel.visible | self.unblind for channel in self.channels.channels]
        return np.concatenate([np.zeros(0, bool), *visible]) & bool(has_data)

    @cached_property
    def about_the_data(self) -> list[Note]:
        """Whether the data on this page agrees, and how much of the sensitivity it shows."""
        is_partly_blind = self.templates is not None and not self.unblind
        notes = about_agreement(self.channels.channels, self.shows_data)
        return notes + (about_exposure(self.description, self._yields) if is_partly_blind else [])

    def sums_of(self, region: str) -> TrainingSums:
        return self._as_trained.regions.get(region, self._as_trained)

    def place(self, region: str) -> str:
        """Returns the words that name a region after a title, if there are several."""
        return f" in {region}" if len(self.cuts) > 1 else ""

    @cached_property
    def regions(self) -> dict[str, Region]:
        model = None if self.templates else stored_model(self.model)
        return {name: Region(unwrap(self.sums_of(name)), model, None, False) for name in self.cuts}

    @cached_property
    def _yields(self) -> list[RegionYields]:
        if self.templates is not None:
            return unwrap(self.templates).for_the_fit()
        cut = [r.yields(unwrap(self.cuts[name]).stored) for name, r in self.regions.items()]
        shown = {region.name for region in cut}
        others = (
            ProcessSums(region, self.description.parameters.coefficients)
            for region in unwrap(self.sums).all_regions
            if self.model and region.layout.region not in shown
        )
        return cut + [other.in_categories(other.without(()), None) for other in others]

    def channels_for(self, hypothesis: str | None) -> Channels:
        model = stored_model(self.model)
        if model and self.templates is None:
            model = model.model_copy(update={"show_data": ()})
        return prepare_channels(self._yields, model, hypothesis)

    @cached_property
    def channels(self) -> Channels:
        return self.channels_for(self.hypothesis)

    def name_of(self, channel: Channel) -> str:
        """Returns a channel's region, categories and labels in words."""
        region = self._yields[channel.region]
        numbers = " + ".join(map(str, channel.bins.categories))
        category = "" if region.control else f"category {numbers}"
        return ", ".join(filter(None, (region.name, category, *channel.bins.labels)))

    @property
    def source(self) -> str:
        """Which events the yields are of."""
        return unwrap(self.templates).source if self.templates else "the sums (in sample)"

    @cached_property
    def fit(self) -> ExpectedFit | None:
        """None if there is nothing to fit, or no more to say than training did."""
        has_signal = any(sample.strength for sample in self.channels.samples)
        if not has_signal or (self.templates is None and self.model is None):
            return None
        subject = f"{self.kind_of_cuts} on {self.source}, for {signal_in_words(self.hypothesis)}"
        return replace(expected_fit(self.channels, poisson=self.templates is None), subject=subject)
