"""The histograms for the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import hist
import numpy as np

from .._util.arrays import Array
from .._util.errors import InputError, check_choice, check_flag, counted, warn
from .._util.public import unwrap, wrap
from .._util.summary import Summary
from ..categorizer.by_region import by_region
from ..categorizer.categorizer import Categorizer
from ..categorizer.thresholds import Thresholds
from ..histograms.by_dataset import SUMW
from ..histograms.from_hist import template_sums_of
from ..histograms.given_hists import given_regions
from ..histograms.pass_result import PassResult
from ..histograms.template_sums import TemplateSums
from ..samples.eft import coefficients_of
from ..samples.parameters import Parameters
from ..samples.records import NOMINAL, Count
from .blinding import about_exposure, visible_cells
from .channels import prepare_channels
from .description import StoredModel
from .expected import ExpectedFit, expected_fit
from .hypotheses import signal_in_words
from .likelihood import Likelihood
from .model import FitModel, stored_model


class Templates(PassResult[TemplateSums]):
    """Expected events by process, variation, category and x."""

    _inner_type = TemplateSums

    @classmethod
    def from_hist(
        cls,
        histogram: Any,
        categorizer: Categorizer | Mapping[str, Categorizer],
        *,
        roles: Mapping[str, str],
        names: Mapping[str, str] | None = None,
        control_regions: Sequence[str] = (),
    ) -> Self:
        """Takes the templates from histograms of your own, in expected events.

        Args:
            histogram: As for `TrainingSums.from_hist`. It may have an axis of the category in place
                of the score.
            categorizer: The cuts. With an axis of the score, its thresholds must be edges of that.
                With several regions, a dict of the signal regions' cuts.
            roles: "signal", "background" or "data", by process or pattern. "*" is for all others.
            names: As for `TrainingSums.from_hist`.
            control_regions: Likewise.

        Returns:
            Templates for the exports and the report.
        """
        cuts = {name: unwrap(given) for name, given in by_region(categorizer, "from_hist").items()}
        regions = given_regions(histogram, roles, names, cuts, control_regions)
        templates = wrap(cls, template_sums_of(regions, cuts))
        warn(templates.warnings)
        return templates

    @property
    def histogram(self) -> Any:
        """A `hist.Hist` with Weight storage: process, variation, category, then x.

        Under a variation that it lacks, a simulated process has its nominal yields; data has none.
        """
        others = set().union(*self.variations.values())
        variations, layout = [NOMINAL, *sorted(others)], self._inner.layout
        result = hist.Hist(
            hist.axis.StrCategory(list(self._inner.yields), name="process"),
            hist.axis.StrCategory(variations, name="variation"),
            hist.axis.Integer(0, layout.categories, name="category", flow=False),
            *(component.to_hist() for component in layout.grid.components),
            storage=hist.storage.Weight(),
        )
        view, shape = result.view(), (2, layout.categories, *layout.grid.shape)
        for i, process in enumerate(self._inner.yields.values()):
            for j, name in enumerate([NOMINAL] if process.role == "data" else variations):
                view.value[i, j], view.variance[i, j] = process.of(name).reshape(shape)
        return result

    @property
    def roles(self) -> dict[str, str]:
        """The role of each process."""
        return {name: process.role for name, process in self._inner.yields.items()}

    @property
    def variations(self) -> dict[str, list[str]]:
        """The variations that each process really has."""
        return {
            name: sorted(v for v in process.sums if v != NOMINAL and not coefficients_of(v))
            for name, process in self._inner.yields.items()
        }

    def at(self, values: Mapping[str, float], *, model: FitModel | None = None) -> Any:
        """Evaluates the templates at other values of the measured parameters.

        Args:
            values: By the name of a sampled parameter, or of any EFT coefficient that was filled.
                The others keep their nominal values.
            model: It says how parameters are sampled. By default `self.model`.

        Returns:
            A `hist.Hist` of the expected events, without errors: process, category, then x.
        """
        described = stored_model(model or self.model) or StoredModel()
        measure = {name: described.measure.get(name, {}) for name in values}
        parameters = Parameters(measure, described.linear)
        parameters.check(self._inner.all_variations)
        offsets: dict[str, float] = {}
        for name, parameter in parameters.by_name.items():
            value = values[name]
            if not (isinstance(value, Real) and abs(value) < np.inf):
                raise InputError(f"The value of {name!r} must be a number, not {value!r}.")
            if not parameter.low <= value <= parameter.high:
                raise InputError(
                    f"{name} = {value} lies beyond its samples, which reach from "
                    f"{parameter.low:g} to {parameter.high:g}. Add a sample further out."
                )
            offsets[name] = float(value) - parameter.nominal
        result = hist.Hist(*(axis for axis in self.histogram.axes if axis.name != "variation"))
        negative = 0
        for view, process in zip(result.view(), self._inner.yields.values(), strict=True):
            nominal = process.sums[NOMINAL][SUMW]
            yields = nominal + process.change(parameters, offsets)
            negative += int(((yields < -1e-9 * np.abs(yields).max()) & (nominal >= 0)).sum())
            view[...] = yields.reshape(view.shape)
        if negative:
            warn([f"At {dict(values)}, the yield is negative in {counted(negative, 'cell')}."])
        return result

    @property
    def categorizer(self) -> Categorizer:
        """The categorizer that they were filled with."""
        return wrap(Categorizer, Thresholds(self._inner.layout.categorizer))

    @property
    def model(self) -> FitModel | None:
        """The one that the cuts were trained for, which is the exports' and report's default."""
        saved: Any = self._inner.layout.categorizer.training.get("model")
        return None if saved is None else FitModel(**saved)

    @property
    def event_files(self) -> dict[str, list[str]]:
        """The files of stamped events, by dataset."""
        files: dict[str, list[str]] = {}
        for record in (record for record in self._inner.records if record.event_files):
            files.setdefault(record.dataset.name, []).extend(record.event_files)
        return files

    def cutflow_of(self, variation: str) -> dict[str, dict[str, Count]]:
        """Like `cutflow`, under a variation.

        Args:
            variation: Its name.

        Returns:
            Where every event went, by dataset and reason. A variation of the weight alone lists
            only its invalid values.
        """
        check_choice("variation", variation, {NOMINAL}.union(*self.variations.values()))
        return self._inner.cutflow(variation)

    def significance(
        self,
        *,
        mc_statistics: bool = True,
        model: FitModel | None = None,
        hypothesis: str | None = None,
    ) -> float:
        """The expected discovery significance of the exported fit.

        Args:
            mc_statistics: Whether the background's uncertainty from MC statistics counts.
            model: Its systematic uncertainties count too. Without a model, none do.
            hypothesis: Which one to fit, if the model has several.

        Returns:
            The Asimov Z of the bins that the exports hold.
        """
        description = stored_model(model)
        if description is None and self.model is not None and unwrap(self.model).hypotheses:
            description = StoredModel(hypotheses=unwrap(self.model).hypotheses, variations=())
        channels = prepare_channels(self._inner.for_the_fit(), description, hypothesis)
        if model is None:
            return channels.significance(mc_statistics)
        fit = Likelihood(channels.channels, mc_statistics=mc_statistics)
        return fit.discovery().deviance ** 0.5

    def expected_fit(
        self, *, model: FitModel | None = None, hypothesis: str | None = None
    ) -> ExpectedFit:
        """Fits the expected yields, as pyhf would fit the exported workspace.

        Args:
            model: The fit's uncertainties. By default `self.model`, or else every variation.
            hypothesis: Which one to fit, if the model has several.

        Returns:
            Z, the limit, the error on the signal strength, and each parameter's impact. If the
            model measures parameters, their errors and intervals.
        """
        regions = self._inner.for_the_fit()
        description = stored_model(model or self.model)
        fit = expected_fit(prepare_channels(regions, description, hypothesis))
        warn(fit.warnings)
        signal = signal_in_words(hypothesis or (description or StoredModel()).first_hypothesis)
        cuts = self._inner.layout.categorizer.kind_of_cuts
        return replace(fit, subject=f"{cuts} on {self._inner.source}, for {signal}")

    def _headline(self) -> str:
        return f"{len(self.roles)} processes in {self._inner.layout.categories} categories"

    def _summary(self) -> Summary:
        try:
            visible = visible_data(self, None, False)
        except InputError:  # the model does not fit these templates, which an export will say
            visible = None
        return replace(self._inner.table_of_yields(visible), notes=self.warnings)


def visible_data(templates: Templates, model: FitModel | None, unblind: bool) -> Array:
    """Which cells of its first region may show their data, shaped (category, bin)."""
    regions = unwrap(templates).for_the_fit()
    description = stored_model(model or templates.model)
    if not check_flag("unblind", unblind):
        warn(note for note in about_exposure(description, regions) if note.is_warning)
    return visible_cells(description, regions)[0] | bool(unblind)
