"""The candidates of method="auto" when there is a fit model."""

from functools import cached_property

from .._util.arrays import Array
from ..histograms.dense import LeftOut
from .candidates import CALIBRATED, CURVES, EFFICIENCY, FLAT, FREE, PROFILED, Candidates
from .joint_candidates import JointCandidates
from .profiled_search import ProfiledSearch


class ModelCandidates(JointCandidates):
    @cached_property
    def _cell_by_cell(self) -> Candidates:
        plain = Candidates(self._yields, self._settings, self._categories)
        plain.metric = self.metric
        return plain

    @property
    def names(self) -> list[str]:
        known = self._cell_by_cell.names
        best_without_it = next(name for name in (CURVES, CALIBRATED, FREE) if name in known)
        last = (
            [PROFILED]
            if self._searches
            else [CALIBRATED] * (best_without_it == CURVES and CALIBRATED in known)
        )
        return [FLAT, *[EFFICIENCY] * (EFFICIENCY in known), best_without_it, *last]

    def _solve(self, left_out: LeftOut) -> dict[str, Array]:
        assert self._model is not None
        if not self._searches:
            wanted = self.names if self._settings.method == "auto" else [FLAT]
            return {name: self._cell_by_cell.cuts(name, left_out) for name in wanted}
        search = ProfiledSearch(self._model, self.problem("labels", left_out), left_out)
        found = {FLAT: search.flat(self._cell_by_cell.baseline(left_out))}
        if self._settings.method == "auto":
            found |= {name: self._cell_by_cell.cuts(name, left_out) for name in self.names[1:-1]}
            optima = search.local_optima(found[FLAT], found[self.names[-2]])
            found[PROFILED] = self._best_in_the_fit(optima, left_out)
        return found
