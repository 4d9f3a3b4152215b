"""What rebinning a card gives, and its report."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .._util.estimate import number
from .._util.summary import Summarised, Summary, summary_of
from ..fit.hypotheses import signal_in_words
from ..histograms.artificial_folds import HOW_FOLDS_ARE_MADE
from ..report.page import write_page
from ..report.sections import Section
from ..report.template_plots import ByRole, draw_bins
from ..samples.records import NOMINAL
from ..training.tables import RIVALS
from .comparison import Binning, BinningFigures
from .fit import CardChannel
from .shapes import SHAPES_FILE

NEW, OLD = "new", "as they were"
OUTPUTS = ("datacard.txt", SHAPES_FILE, "edges.json", "report.html")


@dataclass(frozen=True, repr=False, kw_only=True)
class RebinnedCard(Summarised):
    """The new bins of a datacard, and what they achieve."""

    #: The path of the new card.
    datacard: Path
    #: Of each channel that has histograms, from the lowest to the highest.
    edges: dict[str, list[float]]
    #: The number of `bins`, the `achieved` Z, the `claimed` Z and the claimed `limit` of each
    #: binning: "new", "as they were", and those that `TrainingResult.rivals` names.
    figures: dict[str, BinningFigures]
    #: The factor on the signal to which each Z refers.
    signal_strength: float
    #: What is worth knowing.
    notes: list[str]
    #: What needs a physicist's eye, such as the lines of the card that were not counted.
    warnings: list[str]

    def _summary(self) -> Summary:
        rows = [
            [
                RIVALS.get(name, f"the bins {name}" if name == OLD else "the new bins"),
                str(bins),
                str(achieved),
                number(claimed),
                f"{claimed / achieved.value - 1:.0%}" if achieved.value else "all",
                "" if limit is None else number(limit),
            ]
            for name, (bins, achieved, claimed, limit) in self.figures.items()
        ]
        columns = ["binning", "bins", "achieved Z", "claimed Z", "overstated by", "claimed limit"]
        meaning = (
            "The achieved Z is what the fit gives on events that its templates have not seen. The "
            "claimed Z and limit are what Combine expects, which takes their noise for real."
        )
        title = f"The fit of {signal_in_words(None, self.signal_strength)}"
        return Summary(title, columns, rows, [meaning, HOW_FOLDS_ARE_MADE])


def write_report(
    channels: Mapping[str, CardChannel], binning: Binning, rebinned: RebinnedCard, overwrite: bool
) -> None:
    section = Section("The new bins")
    rows = []
    for name, edges in rebinned.edges.items():
        by_role: ByRole = defaultdict(dict)
        for process in channels[name].yields(binning[name]).yields:
            by_role[process.role][process.process] = process.sums[NOMINAL][:, 0]
        draw = partial(draw_bins, by_role, edges, name, label="fitted variable")
        section.add(f"bins_{name}", f"The new bins of {name}.", draw)
        listed = ", ".join(f"{edge:.6g}" for edge in edges)
        rows.append([name, str(channels[name].size), str(len(edges) - 1), listed])
    section.tables = [Summary("The edges", ["channel", "bins before", "bins now", "edges"], rows)]
    new = rebinned.figures[NEW]
    write_page(
        rebinned.datacard.with_name("report.html"),
        [section],
        overwrite,
        title="A rebinned datacard",
        advice=f"Use {rebinned.datacard.name} in this folder, which has {new.bins} bins.",
        verdict=f"Its fit achieves Z = {new.achieved}, and claims {number(new.claimed)}.",
        gains=summary_of(rebinned),
        warnings=rebinned.warnings,
        notes=rebinned.notes,
    )
