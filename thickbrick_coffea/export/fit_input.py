"""What all fitting tools are given, whatever their format."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hist
import numpy as np
import uproot

from .._io.files import KeptOpen, atomic, refuse_existing
from .._util.arrays import Array
from .._util.errors import InputError, check_positive, warn
from .._util.names import safe_names
from .._util.public import unwrap
from ..fit.channels import Channel, prepare_channels
from ..fit.templates import Templates
from ..histograms.by_dataset import SUMW, SUMW2


class FitInput:
    def __init__(self, templates: Templates, unblind: bool, asimov_mu: float) -> None:
        if not isinstance(templates, Templates):
            raise InputError(f"Export the Templates of a pass, not {type(templates).__name__}.")
        self._unblind = unblind
        self._asimov_mu = check_positive("asimov_mu", asimov_mu, or_zero=True)
        prepared = prepare_channels(unwrap(templates))
        self.channels = prepared.channels
        self.roles = {n: s.role for channel in self.channels for n, s in channel.samples.items()}
        if "signal" not in self.roles.values():
            raise InputError(
                "The templates hold no signal. Give a dataset that role; see the cutflow."
            )
        if unblind and "data" not in templates.roles.values():
            raise InputError('unblind needs collision data. Add a dataset with the role "data".')
        samples = [sample for channel in self.channels for sample in channel.samples.values()]
        self.systematics = safe_names(sorted({n for sample in samples for n in sample.systematics}))
        self.processes = safe_names(self.roles)
        #: Far enough for a limit on a signal that is too weak to be seen.
        self.highest_mu = float(f"{max(10.0, 20 / templates.significance(), 2 * asimov_mu):.2g}")
        warn(templates.warnings + prepared.notes)

    def observed(self, channel: Channel) -> Array:
        if self._unblind:
            return channel.data
        return channel.total("background")[SUMW] + self._asimov_mu * channel.total("signal")[SUMW]

    def write(self, directory: Path, texts: Mapping[str, str], overwrite: bool) -> None:
        """The texts, with `shapes.root` and `names.json`, which leads back to the user's names."""
        names = {"processes": self.processes, "systematics": self.systematics}
        files = {"shapes.root": self._shapes(), "names.json": json.dumps(names, indent=2).encode()}
        files |= {name: text.encode() for name, text in texts.items()}
        refuse_existing([directory / name for name in files], overwrite)
        for name, content in files.items():
            with atomic(directory / name) as stream:
                stream.write(content)

    def _shapes(self) -> bytes:
        """A folder for each channel and process, so that no two joined names can coincide."""
        stream: io.BytesIO = KeptOpen()
        with uproot.recreate(stream) as file:
            for channel in self.channels:
                observed = self.observed(channel)
                file[f"{channel.name}/data_obs/nominal"] = _th1(channel, observed, observed)
                for process, sample in channel.samples.items():
                    folder = f"{channel.name}/{self.processes[process]}"
                    file[f"{folder}/nominal"] = _th1(channel, *sample.nominal)
                    for systematic, name in self.systematics.items():
                        sides = sample.systematics.get(systematic, (sample.nominal[SUMW],) * 2)
                        for side, values in zip(("Up", "Down"), sides, strict=True):
                            file[f"{folder}/{name}{side}"] = _th1(
                                channel, values, sample.nominal[SUMW2]
                            )
        return stream.getvalue()


def _th1(channel: Channel, values: Array, variances: Array) -> Any:
    result = hist.Hist(hist.axis.Variable(channel.edges), storage=hist.storage.Weight())
    result[...] = np.stack([values, variances], axis=-1)
    return result
