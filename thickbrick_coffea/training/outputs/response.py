"""The fit model to first order, for the algorithm on the vector of purities."""

from collections.abc import Sequence

import numpy as np

from ..._util.arrays import Array, divide
from ...fit.channels import Sample, prepare_channels
from ...fit.description import StoredModel
from ...fit.likelihood import Likelihood
from ...histograms.by_dataset import SUMW, SUMW2
from ...histograms.yields import RegionYields
from ...solvers.purity_vectors import Response

_FREE_PRECISION = 1e-2  # keeps a normalisation that nothing measures from running away


def _slopes(sample: Sample, names: list[str]) -> Array:
    """Shaped (bin, parameter)."""
    nominal, slopes = sample.nominal[SUMW], np.zeros((len(names), sample.nominal.shape[1]))
    for name in filter(None, [sample.strength, *sample.free]):
        slopes[names.index(name)] = nominal
    for name, (down, up) in sample.rates.items():
        slopes[names.index(name)] = nominal * np.log(up / down) / 2
    for name, (higher, lower) in sample.systematics.items():
        slopes[names.index(name)] = (higher - lower) / 2
    return slopes.T


def response_of(
    regions: Sequence[RegionYields], model: StoredModel, processes: Sequence[str]
) -> Response:
    """A shift is taken as alike for all of a process's events in a bin, whatever their outputs."""
    channels = prepare_channels([regions[0].uncut(), *regions[1:]], model).channels
    fit, size = Likelihood(channels), regions[0].grid.size
    names, strengths = fit.names, len(fit.predict.strengths)
    slopes, sums = np.zeros((size, len(processes), len(names))), np.zeros((2, size, len(processes)))
    for channel in (one for one in channels if one.region == 0):
        cells, bins = channel.bins.cells, channel.bins.bin_of_cells
        for sample in (one for one in channel.samples.values() if one.process in processes):
            place = processes.index(sample.process)
            slopes[cells, place] += _slopes(sample, names)[bins]
            sums[:, cells, place] += sample.nominal[:, bins] * [[1], [sample.role == "background"]]
    fixed = np.concatenate([np.full(len(one.data), one.region > 0) for one in channels])
    prior = [
        1.0 if name in fit.predict.constrained else _FREE_PRECISION for name in names[strengths:]
    ]
    information = fit.slopes * (fixed / fit.scatter) @ fit.slopes.T + np.diag(
        [0] * strengths + prior
    )
    return Response(
        divide(slopes, sums[SUMW, ..., None]),
        1 + divide(sums[SUMW2], sums[SUMW]),
        information,
        strengths,
    )
