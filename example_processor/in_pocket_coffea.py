"""Fills our sums or templates inside a PocketCoffea workflow, with its weights and variations."""

from typing import Any

import awkward as ak
import numpy as np

import thickbrick_coffea as tb


class ThickBrick:
    """Put it before your workflow among the base classes, and define `x_and_score`.

    In `workflow_options`, give "thickbrick": one of our processors, made with no `observe`;
    "signals": the samples that are signal; and "category": the PocketCoffea category to fit.
    """

    def process(self: Any, events: Any) -> Any:
        events["entry"] = np.arange(len(events))
        self.uncut, self.shifts = events, {"nominal": self.nothing(len(events))}
        output = super().process(events)  # type: ignore[misc]
        label = np.full(len(events), self._sample in self.workflow_options["signals"])
        nominal = self.shifts.pop("nominal")
        observables = tb.Observables(
            **nominal, label=label, event_id=events.event, variations=self.shifts
        )
        output["thickbrick"] = self.workflow_options["thickbrick"].fill(events, observables)
        return output

    @staticmethod
    def nothing(length: int) -> dict[str, Any]:
        none = np.zeros(0)
        return {"x": none, "score": none, "weight": none, "mask": np.zeros(length, bool)}

    def process_extra_before_presel(self: Any, variation: str) -> None:
        # PocketCoffea passes over a variation under which no event is preselected.
        super().process_extra_before_presel(variation)  # type: ignore[misc]
        self.shifts[variation] = self.nothing(len(self.uncut))

    def fill_histograms_extra(self: Any, variation: str) -> None:
        super().fill_histograms_extra(variation)  # type: ignore[misc]
        category, weights = self.workflow_options["category"], self.weights_manager
        inside = ak.to_numpy(self._categories.get_mask(category))
        x, score = self.x_and_score(self.events[inside])
        mask = np.isin(np.arange(len(self.uncut)), ak.to_numpy(self.events.entry)[inside])
        # We apply the cross section and the luminosity ourselves.
        scale = float(self._xsec) * self.params.lumi.picobarns[self._year].tot if self._isMC else 1

        def weight(modifier: str | None = None) -> Any:
            return weights.get_weight(category, modifier=modifier)[inside] / scale

        self.shifts[variation] = {"x": x, "score": score, "weight": weight(), "mask": mask}
        if variation == "nominal" and self._isMC:
            for name in self.cfg.variations_config[self._sample]["weights"][category]:
                for modifier in weights.get_available_modifiers_byweight(name):
                    self.shifts[modifier] = {"weight": weight(modifier)}

    def postprocess(self: Any, output: Any) -> Any:
        output["thickbrick"] = self.workflow_options["thickbrick"].postprocess(output["thickbrick"])
        return super().postprocess(output)  # type: ignore[misc]
