"""The fit that a card describes, as the model and the sums that training takes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np

from .._util.arrays import Array, divide
from .._util.errors import InputError, listing
from .._util.notes import Note, warning
from .._util.numerics import cumulative_shares
from ..binning.grid import Grid
from ..fit.description import STRENGTH
from ..fit.model import FitModel
from ..histograms.artificial_folds import FOLDS, split_into_folds
from ..histograms.by_dataset import SUMW, SUMW2
from ..histograms.from_hist import layout_of, sliced
from ..histograms.given_hists import GivenProcess
from ..histograms.score_sums import ScoreSums
from ..histograms.yields import NEGLIGIBLE, RegionYields, Yields
from ..samples.records import NOMINAL, Dataset
from .card import Card, Column
from .shapes import SIDES, ChannelShapes

#: Training chooses among at most so many edges of a channel.
_MOST_EDGES = 64
#: Combine refuses a rate that is further from the integral of its histogram.
_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class CardChannel:
    """The columns of one channel. If it counts events, it has no `shapes`."""

    name: str
    columns: list[Column]
    shapes: ChannelShapes | None

    @property
    def size(self) -> int:
        return len(self.shapes.edges) - 1 if self.shapes else 1

    def processes(self) -> Iterator[tuple[str, Any, list[str], Array]]:
        """Yields each one's name, role and variations, with its sums under them at 1σ. These are
        shaped (variation, Σw or Σw², bin)."""
        for column in self.columns:
            role = "signal" if column.is_signal else "background"
            if self.shapes is None:
                yield column.process, role, [NOMINAL], np.c_[[column.rate * column.scale, 0]][None]
                continue
            systematics, stored = self.shapes.by_process[column.process]
            sums = stored.read()[..., 1:-1].copy()
            factors = np.repeat([column.shapes[name].factor for name in systematics], 2)[:, None]
            # Combine scales the change of the shape linearly, and that of the rate as a power.
            nominal, varied = sums[0, SUMW], sums[1:, SUMW]
            rates = divide(varied.sum(axis=1, keepdims=True), nominal.sum())
            rates = np.where(rates > 0, rates, 1)
            varied[:] = (nominal + factors * (varied / rates - nominal)) * rates**factors
            variations = [NOMINAL, *(name + side for name in systematics for side in SIDES)]
            yield column.process, role, variations, sums * [[column.scale], [column.scale**2]]

    def nominal(self, role: str) -> Array:
        """Returns Σw and Σw² of all processes of a role."""
        parts = (sums[0] for _, its_role, _, sums in self.processes() if its_role == role)
        return sum(parts, np.zeros((2, self.size)))

    def yields(self, edges: Array, *, by_fold: bool = False) -> RegionYields:
        """Returns it in the bins between the edges of these numbers, as one category or with a
        category for each fold."""
        yields = []
        for process, role, variations, sums in self.processes():
            sums = split_into_folds(sums[:, :, None])[:, :, :, 0] if by_fold else sums[:, :, None]
            merged = np.add.reduceat(sums, edges[:-1], axis=-1)
            yields.append(Yields(process, role, dict(zip(variations, merged, strict=True))))
        return RegionYields(self.name, False, _numbered(len(edges) - 1), yields)

    def candidate_edges(self) -> Array:
        """Returns the numbers of the edges to choose from. They are dense where the signal or the
        background lies, and where little background is left towards either end."""
        signal, background = (self.nominal(role)[SUMW].clip(0) for role in ("signal", "background"))
        below = cumulative_shares(background)
        tails = np.diff(np.log((below + 1e-5) / (1 + 1e-5 - below)), prepend=np.log(1e-5))
        share = np.array([0.4, 0.3, 0.3]) @ cumulative_shares(np.array([signal, background, tails]))
        edges = np.arange(self.size + 1)
        # A bin may hold many quantiles, so as many are taken as still give few enough edges.
        for count in np.geomspace(_MOST_EDGES * 64, _MOST_EDGES // 2, 50):
            if len(edges) > _MOST_EDGES:
                levels = np.linspace(0, share[-1], int(count))[1:-1]
                inner = np.rint(np.interp(levels, np.r_[0, share], np.arange(self.size + 1)))
                edges = np.unique(np.r_[0, inner, self.size]).astype(int)
        return edges

    def sums(self, candidates: Array | None) -> ScoreSums:
        """Returns it as a signal region whose score is the number of the bin, over their count.
        Without `candidates`, it is a control region with the bins that it has."""
        grid = _numbered(self.size) if candidates is None else Grid.of(None)
        edges = None if candidates is None else candidates / self.size
        layout = layout_of(self.name, grid, edges, FOLDS, True).model_copy(update={"shift_step": 1})
        processes = list(self.processes())
        if candidates is not None and not self.nominal("signal")[SUMW].sum() > 0:
            # A channel without signal is binned for what it tells of the background.
            copy = self.nominal("background") * [[NEGLIGIBLE], [NEGLIGIBLE**2]]
            processes.append(("no signal", "signal", [NOMINAL], copy[None]))
        parts = []
        for process, role, variations, sums in processes:
            folds = split_into_folds(sums[:, :, None])
            if candidates is None:
                folds = folds.swapaxes(-1, -2)
            else:
                folds = np.add.reduceat(folds, candidates[:-1], axis=-1)
                folds = np.pad(folds, [(0, 0)] * 4 + [(1, 1)])
            dataset = Dataset(name=process, role=role, process=process)
            parts.append(sliced(layout, GivenProcess.of(dataset, variations, folds)).packed())
        return ScoreSums(layout, parts)

    def check(self, card: Card) -> Iterator[Note]:
        """Yields a warning for each thing that Combine would refuse, or pass over in silence."""
        if not self.nominal("background")[SUMW].sum() > 0:
            raise InputError(f"{card.path}: the channel {self.name} has no background. Add one.")
        for column in self.columns if self.shapes else ():
            assert self.shapes is not None
            nominal = self.shapes.by_process[column.process].sums.read()[0]
            total = nominal[SUMW, 1:-1].sum()
            if column.rate > 0 and abs(total - column.rate) > _RATE_TOLERANCE * max(column.rate, 1):
                text = (
                    f"The rate of {column.process} is {column.rate:g}, but its histogram holds "
                    f"{total:g}, which is used here. Combine will refuse that: write -1."
                )
                yield Note(text, is_warning=True, region=self.name)
            if nominal[SUMW2, [0, -1]].any():
                text = "Some events lie off the axis. They stay there, where Combine does not look."
                yield Note(text, is_warning=True, region=self.name)


def _numbered(bins: int) -> Grid:
    return Grid.of(hist.axis.Regular(bins, 0, bins, name="bin"))


def _renamed(by_name: dict[str, Any]) -> dict[str, Any]:
    """Our name for the signal strength is free for use in a card."""
    return {name + " (nuisance)" * (name == STRENGTH): value for name, value in by_name.items()}


def model_of(channels: Mapping[str, CardChannel]) -> tuple[FitModel, list[Note]]:
    """Returns the card's nuisance parameters, and a warning if any had to be changed."""
    rates: dict[str, dict[str, Any]] = {}
    free: dict[str, list[str]] = {}
    pairs: dict[str, dict[str, str]] = {}
    for channel in channels.values():
        for column in channel.columns:
            selector = f"{column.process}@{channel.name}"
            shapes = channel.shapes.by_process[column.process].systematics if channel.shapes else []
            pairs |= {name: {"up": name + SIDES[0], "down": name + SIDES[1]} for name in shapes}
            in_place = {n: s.as_rate for n, s in column.shapes.items() if n not in shapes}
            for name, sides in (column.rates | in_place).items():
                if sides not in (None, (1, 1)):
                    rates.setdefault(name, {})[selector] = sides
            for name in column.free:
                free.setdefault(name, []).append(selector)
    extreme = [name for name in rates if np.abs(np.log10([*rates[name].values()])).max() >= 1]
    for name in extreme:
        rates[name] = {key: np.clip(sides, 0.101, 9.9) for key, sides in rates[name].items()}
    text = f"The factors of {listing(extreme, 20)} are taken to lie between 0.1 and 10."
    model = FitModel(
        rates=_renamed(rates), free=_renamed(free), pairs=_renamed(pairs), smooth_noisy=False
    )
    return model, [warning(text)] * bool(extreme)
