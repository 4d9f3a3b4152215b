"""A processor with outputs of its own that also fills our templates, in the same read."""

from typing import Any

import hist
from coffea import processor

import thickbrick_coffea as tb

from .dimuon import observe


class ExistingAnalysis(processor.ProcessorABC):
    def __init__(self, categorizer: tb.Categorizer, luminosity: float) -> None:
        self.application = tb.ApplicationProcessor(None, categorizer, luminosity=luminosity)

    def process(self, events: Any) -> dict[str, Any]:
        observables = observe(events)  # holds the analysis's PackedSelection and Weights
        events["category"] = self.application.categorize(events, observables)

        kept = events[events.category >= 0]
        met = hist.Hist.new.Int(0, 10, name="category").Reg(20, 0, 200, name="met").Double()
        return {
            "met": {events.metadata["dataset"]: met.fill(kept.category, kept.MET.pt)},
            "templates": self.application.fill(events, observables),
        }

    def postprocess(self, accumulator: dict[str, Any]) -> dict[str, Any]:
        accumulator["templates"] = self.application.postprocess(accumulator["templates"])
        return accumulator
