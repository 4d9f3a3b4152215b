"""What all fitting tools are given, whatever their format."""

from __future__ import annotations

import io
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import hist
import numpy as np
import uproot

from .._io.files import (
    KeptOpen,
    PathLike,
    atomic,
    refuse_existing,
    refuse_unmarked,
    watching_writes,
    within,
)
from .._util.arrays import Array
from .._util.errors import InputError, check_flag, check_positive, listing, warn
from .._util.names import safe_names, tagged, unused_name
from .._util.public import unwrap
from ..fit.blinding import about_exposure
from ..fit.channels import Channel, prepare_channels, samples_of
from ..fit.description import STRENGTH, StoredModel
from ..fit.expected import about_the_limit
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW, SUMW2
from ..samples.parameters import Parameter
from .ranges import COEFFICIENT_RANGE, Ranges

#: What one σ of a background function's coefficient is, where a tool must constrain it.
_WIDTH = 30.0
#: Such a coefficient's centre, in σ. Its whole range lies beyond 1σ.
COEFFICIENT_CENTRE = 1 + COEFFICIENT_RANGE / _WIDTH


class CannotExpress(InputError):
    """The model is valid, but one fitting tool has no way to write it."""


def checked(templates: object) -> Templates:
    if not isinstance(templates, Templates):
        raise InputError(f"Export the Templates of a pass, not {type(templates).__name__}.")
    return templates


def _description(templates: Templates, model: FitModel | None) -> StoredModel | None:
    saved = checked(templates).model
    return stored_model(model or saved)


def hypotheses_of(templates: Templates, model: FitModel | None) -> list[str]:
    description = _description(templates, model)
    return list(description.hypotheses) if description else []


def write_each_hypothesis(
    write: Callable[[FitInput, PathLike], Any],
    directory: PathLike,
    templates: Templates,
    hypothesis: str | None,
    **options: Any,
) -> Any:
    """Writes one fit; or, of several hypotheses, each into a folder of its own."""
    hypotheses = hypotheses_of(templates, options["model"])
    if hypothesis is not None or len(hypotheses) < 2:
        return write(FitInput(templates, hypothesis=hypothesis, **options), directory)
    return {
        name: write(FitInput(templates, hypothesis=name, **options), within(directory, safe))
        for name, safe in safe_names(hypotheses).items()
    }


class FitInput:
    def __init__(
        self,
        templates: Templates,
        model: FitModel | None,
        unblind: bool,
        asimov_mu: float,
        hypothesis: str | None,
    ) -> None:
        description = _description(templates, model)
        try:
            unblind = check_flag("unblind", unblind)
        except InputError as error:
            raise InputError(
                f"{error} To see a part of the data, use FitModel(show_data=...)."
            ) from None
        asimov_mu = check_positive("asimov_mu", asimov_mu, or_zero=True)
        prepared = prepare_channels(unwrap(templates).for_the_fit(), description, hypothesis)
        exposure = about_exposure(description, unwrap(templates).for_the_fit())
        prepared.notes += [note for note in exposure if note.is_warning and not unblind]
        if not prepared.channels:
            raise InputError("The templates hold no events. See their cutflow.")
        likelihood = Likelihood(prepared.channels)
        self.measured = likelihood.predict.measured
        if self.measured and asimov_mu != 1:
            raise InputError("In a measurement the signal strength is 1. Leave asimov_mu out.")
        visible = np.concatenate([channel.visible for channel in prepared.channels]) | unblind
        if visible.any() and "data" not in templates.roles.values():
            raise InputError('unblind=True needs collision data. Give a dataset the role "data".')
        self.channels = _with_functions_by_bin(prepared.channels)
        self.roles = {n: s.role for channel in self.channels for n, s in channel.samples.items()}
        self.strengths = likelihood.predict.strengths
        if not self.strengths:
            prepared.notes.append(
                "The templates hold no signal, so this can only be fitted together with a signal "
                "region."
            )
        samples = samples_of(self.channels)
        self.systematics = sorted({name for sample in samples for name in sample.systematics})
        self.rates = sorted({name for sample in samples for name in sample.rates})
        self.free = sorted({name for sample in samples for name in sample.free})
        self.coefficients = sorted({name for sample in samples for name in sample.terms})
        #: The name of the fixed parameter that `write_functions_as_shapes` adds.
        self.offset = ""

        #: The names in files: of the channels, the samples and all parameters.
        self.channel_names = safe_names(channel.name for channel in self.channels)
        self.processes = safe_names(self.roles)
        self.parameters = safe_names(
            [
                *likelihood.predict.constrained,
                *likelihood.predict.free,
                *(p.name for p in self.measured),
            ]
        )
        unique = safe_names([*self.parameters, *self.strengths])
        self.strength_names = {n: n if n == STRENGTH else unique[n] for n in self.strengths}
        self._keep_joined_names_apart()

        observed = _observed(likelihood, prepared.channels, visible, asimov_mu)
        self.ranges = Ranges(likelihood, observed, asimov_mu)
        self.observed = self.by_channel(observed)
        #: Whether the data holds an expected signal, which raises the limits that come from it.
        is_blind_search = not (visible.all() or self.measured)
        self.has_injected_signal = bool(asimov_mu and self.strengths and is_blind_search)
        asimov = f"Asimov data with mu = {asimov_mu:g}"
        self.kind_of_data = "collision data" if visible.all() else asimov
        if visible.any() and not visible.all():
            mixed = f"collision data where it may be seen, and elsewhere {asimov}"
            self.kind_of_data = ". ".join([mixed, *exposure])
        if self.ranges.limit < np.inf:
            at_limit = self.ranges.limit * likelihood.signal
            prepared.notes += about_the_limit(at_limit, likelihood.background)
        self.kind_of_cuts = unwrap(templates).layout.categorizer.kind_of_cuts
        warn(templates.warnings + prepared.notes)

    def by_channel(self, values: Array) -> dict[str, Array]:
        """Returns the values of all bins, divided among the channels."""
        ends = np.cumsum([len(channel.data) for channel in self.channels])[:-1]
        names = (channel.name for channel in self.channels)
        return dict(zip(names, np.split(values, ends), strict=True))

    def _keep_joined_names_apart(self) -> None:
        """cabinetry and Combine join names by underscores, so tt + hf_scale is tt_hf + scale."""
        pairs = list(product(self.channel_names.values(), ("data_obs", *self.processes.values())))
        ends = ["", *(f"_{self.parameters[name]}" for name in self.systematics)]
        channel_first = [f"{channel}_{process}{end}" for channel, process in pairs for end in ends]
        process_first = [f"{process}_{channel}" for channel, process in pairs]
        for joined in (channel_first, process_first):
            if len({name.lower() for name in joined}) < len(joined):
                self.processes = {name: tagged(name) for name in self.processes}

    def write_functions_as_shapes(self) -> None:
        """Turns each coefficient of a background function into a shape, for HistFactory.

        That has no free exponent, but a rate is exactly exponential beyond 1σ. So a coefficient is
        centred there, its σ is so wide as to constrain nothing, and a fixed parameter takes out
        the factor that it has at its centre.
        """
        if not self.coefficients:
            return
        self.offset = unused_name("function_offset", {*self.parameters, *self.parameters.values()})
        self.parameters[self.offset] = self.offset
        self.systematics += [*self.coefficients, self.offset]
        for channel in self.channels:
            for name, sample in channel.samples.items():
                logs = {key: _WIDTH * term for key, term in sample.terms.items()}
                if logs:
                    logs[self.offset] = -COEFFICIENT_CENTRE * np.sum(list(logs.values()), axis=0)
                    shapes = {k: sample.nominal[SUMW] * np.exp([v, -v]) for k, v in logs.items()}
                    channel.samples[name] = replace(sample, systematics=shapes)

    def as_normalisations(self, tool: str) -> dict[Parameter, tuple[str, float, float]]:
        """Returns each measured parameter as a factor on its term, which is all that HistFactory
        has: the name of that factor, and its ends. It is the offset from the nominal value."""
        products = (sample.term.names for sample in samples_of(self.channels) if sample.term)
        if terms := sorted({"·".join(names) for names in products if len(names) > 1}):
            raise CannotExpress(
                f"{tool} can express only terms that are linear in a parameter, but the yields "
                f"have {listing(terms)}. Export to Combine, or leave those out with linear=True in "
                "the FitModel."
            )
        factors = {}
        for parameter, (low, high) in self.ranges.measured.items():
            wanted = parameter.name + "_offset" * bool(parameter.nominal)
            others = {*self.parameters, *self.parameters.values()} - {parameter.name}
            name = unused_name(safe_names([wanted, "lumi"])[wanted], {"lumi", *others})
            factors[parameter] = name, low - parameter.nominal, high - parameter.nominal
        return factors

    def pull_ranges(self) -> dict[str, tuple[float, float, float]]:
        """Returns the start and the ends of each parameter for which pyhf's own would not do."""
        settings = {
            name: (self.ranges.starts.get(name, 0.0), -max(reach, 5.0), max(reach, 5.0))
            for name, reach in self.ranges.pulls.items()
            if reach > 5 or name in self.ranges.starts
        }
        ends = (COEFFICIENT_CENTRE, 1.0, 2 * COEFFICIENT_CENTRE - 1)
        return settings | dict.fromkeys(self.coefficients, ends)

    def write(self, directory: PathLike, texts: Mapping[str, str], overwrite: bool) -> None:
        """The texts, with `shapes.root` and `names.json`, which leads back to the user's names."""
        names = {"processes": self.processes, "systematics": self.parameters}
        if any(name != safe for name, safe in self.channel_names.items()):
            names["channels"] = self.channel_names
        # The texts go first, since they show whether what is there is ours.
        files = {name: text.encode() for name, text in texts.items()}
        files |= {"names.json": json.dumps(names, indent=2).encode(), "shapes.root": self._shapes()}
        refuse_existing([within(directory, name) for name in files], overwrite)
        refuse_unmarked(within(directory, "shapes.root"), within(directory, "names.json"))
        for name, content in files.items():
            with watching_writes(overwrite), atomic(within(directory, name)) as stream:
                stream.write(content)

    def _shapes(self) -> bytes:
        """A folder for each channel and process, so that no two joined names can coincide."""
        stream: io.BytesIO = KeptOpen()
        with uproot.recreate(stream) as file:
            for channel in self.channels:
                observed, top = self.observed[channel.name], self.channel_names[channel.name]
                file[f"{top}/data_obs/nominal"] = _th1(channel, observed, observed)
                for process, sample in channel.samples.items():
                    folder = f"{top}/{self.processes[process]}"
                    # The fit has no MC errors of the signal, and Combine would count any.
                    variances = sample.nominal[SUMW2] * (sample.role == "background")
                    file[f"{folder}/nominal"] = _th1(channel, sample.nominal[SUMW], variances)
                    for systematic in self.systematics:
                        sides = sample.systematics.get(systematic, sample.nominal[[SUMW, SUMW]])
                        if systematic in self.coefficients and systematic not in sample.terms:
                            continue
                        for side, values in zip(("Up", "Down"), sides, strict=True):
                            name = f"{folder}/{self.parameters[systematic]}{side}"
                            file[name] = _th1(channel, values, variances)
        return stream.getvalue()


def _observed(
    likelihood: Likelihood, channels: list[Channel], visible: Array, asimov_mu: float
) -> Array:
    """Blind bins hold what the fit to the visible ones expects, so the two do not contradict."""
    data = np.concatenate([channel.data for channel in channels]) * visible
    expected = likelihood.asimov(asimov_mu)
    if visible.any() and not visible.all():
        expected = likelihood.profile(asimov_mu, data, visible).mean
    return np.where(visible, data, expected)


def _with_functions_by_bin(channels: list[Channel]) -> list[Channel]:
    """Returns the channels with a sample for each bin of a background function.

    The tools scale whole samples only, and the function scales each bin by a factor of its own.
    """
    used = {name for channel in channels for name in channel.samples}
    divided = []
    for channel in channels:
        samples = {name: sample for name, sample in channel.samples.items() if not sample.terms}
        if len(samples) < len(channel.samples):
            # In the tails of a peak, a tiny MC error would only add a stiff parameter to the fit.
            background, variance = channel.total("background")
            kept = np.array([np.ones(len(variance)), variance > 1e-3 * background])
            samples = {name: replace(s, nominal=s.nominal * kept) for name, s in samples.items()}
        for name, sample in channel.samples.items():
            for i, inside in enumerate(np.eye(len(channel.data)) if sample.terms else ()):
                terms = {key: term * inside for key, term in sample.terms.items()}
                part = replace(sample, nominal=sample.nominal * inside, terms=terms)
                samples[unused_name(f"{name}_bin{i}", used)] = part
        divided.append(replace(channel, samples=samples))
    return divided


def _th1(channel: Channel, values: Array, variances: Array) -> Any:
    result = hist.Hist(hist.axis.Variable(channel.bins.edges), storage=hist.storage.Weight())
    result[...] = np.stack([values, variances], axis=-1)
    return result
