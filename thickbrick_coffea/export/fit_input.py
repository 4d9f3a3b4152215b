"""What all fitting tools are given, whatever their format."""

import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import hist
import numpy as np
import uproot

from .._io.files import KeptOpen, PathLike, atomic, refuse_existing, within
from .._util.arrays import Array
from .._util.errors import InputError, check_flag, check_positive, warn
from .._util.names import safe_names
from .._util.public import unwrap
from ..fit.background_function import SHAPE_PRIOR
from ..fit.channels import Channel, prepare_channels
from ..fit.description import STRENGTH, StoredModel
from ..fit.likelihood import Likelihood
from ..fit.model import FitModel, stored_model
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW, SUMW2

FREE_RANGE = (0.0, 10.0)


def _description(templates: Templates, model: FitModel | None) -> StoredModel | None:
    if not isinstance(templates, Templates):
        raise InputError(f"Export the Templates of a pass, not {type(templates).__name__}.")
    return stored_model(model or templates.model)


def hypotheses_of(templates: Templates, model: FitModel | None) -> list[str]:
    description = _description(templates, model)
    return list(description.hypotheses) if description else []


def for_each_hypothesis(
    write: Callable[[PathLike, str | None], Any],
    directory: PathLike,
    hypotheses: list[str],
    chosen: str | None,
) -> Any:
    """Writes one fit; or, of several hypotheses, each into a folder of its own."""
    if chosen is not None or len(hypotheses) < 2:
        return write(directory, chosen)
    return {n: write(within(directory, safe), n) for n, safe in safe_names(hypotheses).items()}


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
        if not prepared.channels:
            raise InputError("The templates hold no events. See their cutflow.")
        self.channels, likelihood = prepared.channels, Likelihood(prepared.channels)
        self.roles = {n: s.role for channel in self.channels for n, s in channel.samples.items()}
        visible = np.concatenate([channel.visible for channel in self.channels]) | unblind
        if visible.any() and "data" not in templates.roles.values():
            raise InputError('To unblind needs collision data. Add a dataset with the role "data".')
        self.strengths, self.free = likelihood.predict.strengths, likelihood.predict.free
        if not self.strengths:
            prepared.notes.append(
                "The templates hold no signal, so this can only be fitted together with a signal "
                "region."
            )
        #: The names in files: of the channels, the samples and all parameters.
        self.channel_names = safe_names(channel.name for channel in self.channels)
        self.processes = safe_names(self.roles)
        self.parameters = safe_names([*likelihood.predict.constrained, *self.free])
        unique = safe_names([*self.parameters, *self.strengths])
        self.strength_names = {n: n if n == STRENGTH else unique[n] for n in self.strengths}
        samples = [sample for channel in self.channels for sample in channel.samples.values()]
        self.systematics = sorted({name for sample in samples for name in sample.systematics})
        #: ROOT files for Combine must not be negative, so wide shapes are written at 1 / this σ.
        self.narrowing = dict.fromkeys(self.systematics, 1.0)
        for name, sides in (item for sample in samples for item in sample.systematics.items()):
            if (sides < 0).any():
                self.narrowing[name] = 2 * SHAPE_PRIOR
        self.rates = sorted({name for sample in samples for name in sample.rates})
        self.highest_mu = _highest_mu(likelihood, prepared.significance(), asimov_mu)
        self.observed = self._observed(likelihood, visible, asimov_mu)
        self.kind_of_data = (
            "collision data" if visible.all() else f"Asimov data with mu = {asimov_mu:g}"
        )
        if visible.any() and not visible.all():
            self.kind_of_data = (
                f"collision data where it may be seen, and elsewhere {self.kind_of_data}"
            )
        warn(templates.warnings + prepared.notes)

    def _observed(
        self, likelihood: Likelihood, visible: Array, asimov_mu: float
    ) -> dict[str, Array]:
        """Blind bins hold what the fit to the visible ones expects, so the two do not
        contradict."""
        data = np.concatenate([channel.data for channel in self.channels]) * visible
        expected = likelihood.background + asimov_mu * likelihood.signal
        if visible.any() and not visible.all():
            expected = likelihood.profile(asimov_mu, data, visible).mean
        ends = np.cumsum([len(channel.data) for channel in self.channels])[:-1]
        parts = np.split(np.where(visible, data, expected), ends)
        return dict(zip((channel.name for channel in self.channels), parts, strict=True))

    def write(self, directory: PathLike, texts: Mapping[str, str], overwrite: bool) -> None:
        """The texts, with `shapes.root` and `names.json`, which leads back to the user's names."""
        names = {"processes": self.processes, "systematics": self.parameters}
        if any(name != safe for name, safe in self.channel_names.items()):
            names["channels"] = self.channel_names
        files = {"shapes.root": self._shapes(), "names.json": json.dumps(names, indent=2).encode()}
        files |= {name: text.encode() for name, text in texts.items()}
        refuse_existing([within(directory, name) for name in files], overwrite)
        for name, content in files.items():
            with atomic(within(directory, name)) as stream:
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
                    file[f"{folder}/nominal"] = _th1(channel, *sample.nominal)
                    for systematic in self.systematics:
                        sides = sample.systematics.get(systematic, sample.nominal[[SUMW, SUMW]])
                        sides = sides - (sides - sample.nominal[SUMW]) * (
                            1 - 1 / self.narrowing[systematic]
                        )
                        for side, values in zip(("Up", "Down"), sides, strict=True):
                            name = f"{folder}/{self.parameters[systematic]}{side}"
                            file[name] = _th1(channel, values, sample.nominal[SUMW2])
        return stream.getvalue()


def _highest_mu(likelihood: Likelihood, significance: float, asimov_mu: float) -> float:
    """Far enough for the limit, even if the data fluctuate upward."""
    reach = [20 / significance, 3 * likelihood.limits([2])[0]] if significance else []
    if (count := len(likelihood.predict.strengths)) > 1:
        reach.append(10 * np.diag(likelihood.covariance())[:count].max() ** 0.5)
    return float(f"{max(10.0, 2 * asimov_mu, *(one for one in reach if one < np.inf)):.2g}")


def _th1(channel: Channel, values: Array, variances: Array) -> Any:
    result = hist.Hist(hist.axis.Variable(channel.bins.edges), storage=hist.storage.Weight())
    result[...] = np.stack([values, variances], axis=-1)
    return result
