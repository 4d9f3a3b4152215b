"""How each process's yields respond to each parameter of the fit, to first order."""

from collections.abc import Sequence

import numpy as np

from ..._util.arrays import Array
from ...fit.description import StoredModel, place_of
from ...fit.fit_bins import bins_by_labels, category_axes
from ...fit.systematics import Systematics, shifts_of
from ...histograms.by_dataset import SUMW
from ...histograms.yields import RegionYields, Yields
from ...samples.records import NOMINAL

_FREE_PRECISION = 1e-2  # keeps a normalisation that nothing measures from running away


class Jacobian:
    """The derivatives of the yields in the nuisance parameters of some regions' fit."""

    def __init__(self, model: StoredModel, regions: Sequence[RegionYields]) -> None:
        self._model = model
        processes = [process for region in regions for process in region.yields]
        variations = {name for process in processes for name in process.sums} - {NOMINAL}
        self._systematics = Systematics(model, variations, complete=False)
        #: For each parameter that moves a shape, the systematics that it stands for.
        self.shapes: dict[str, set[str]] = {}
        acting = (self._by_name(region, process) for region in regions for process in region.yields)
        #: The parameters that move any yield.
        self.names = sorted({name for derivatives in acting for name in derivatives})
        #: The precision of each one's constraint.
        self.prior = np.array([_FREE_PRECISION if n in model.free else 1.0 for n in self.names])

    def __call__(self, region: RegionYields, process: Yields) -> Array:
        """Returns the derivatives of one process, shaped (parameter, category, bin)."""
        by_name = self._by_name(region, process)
        derivatives = np.zeros((len(self.names), *process.sums[NOMINAL].shape[1:]))
        for row, name in enumerate(self.names):
            derivatives[row] = by_name.get(name, 0.0)
        return derivatives

    def _by_name(self, region: RegionYields, process: Yields) -> dict[str, Array]:
        nominal = process.sums[NOMINAL][SUMW]
        place = place_of(process, region)
        derivatives: dict[str, Array] = {}

        def add(name: str, slope: Array) -> None:
            derivatives[name] = derivatives.get(name, 0.0) + slope

        for labels, bins in bins_by_labels(region.grid, category_axes(region.grid)):
            inside = nominal * np.isin(np.arange(region.grid.size), bins)
            for name, (down, up) in self._model.rates_at(place._replace(labels=labels)).items():
                add(name, inside * np.log(up / down) / 2)
            for name in self._model.free_at(place._replace(labels=labels)):
                add(name, inside)
        shifts = process.shifts
        for name, members in self._systematics.members(process).items():
            up, down = shifts_of(members, shifts, process.by_dataset)
            if np.abs([up, down]).max() > 1e-12 * np.abs(nominal).max():
                parameter = self._systematics.parameter(name, place)
                self.shapes.setdefault(parameter, set()).add(name)
                add(parameter, (up - down) / 2)
        return derivatives
