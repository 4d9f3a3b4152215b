"""What a training says about itself when it is printed."""

from dataclasses import dataclass, replace
from typing import Any

from .._util.notes import Kind, Note, warning
from .._util.public import unwrap
from .._util.summary import Summarised, Summary
from ..categorizer.by_region import Categorizers
from ..categorizer.categorizer import Categorizer
from ..fit.expected import describe_correlations, describe_intervals
from ..fit.hypotheses import signal_in_words
from .outcome import Outcome
from .record import Record
from .tables import about_the_cuts, table_of_gains, table_of_hypotheses, table_of_robustness
from .verdict import advice_on, figures_in_words, verdict_on

#: A printed result shows so many of its warnings, and of its intervals.
_SHOWN = 3


@dataclass(frozen=True, repr=False, kw_only=True)
class TrainingResult(Outcome, Summarised):
    """The trained cuts and the evidence for them. Every Z counts the background's MC statistics,
    and is that of the whole fit, with all its signal regions. Held-out figures are *achieved*: they
    are what a fit to these templates gives on events that the templates have not seen."""

    @property
    def verdict(self) -> str:
        """The significance and the comparison with flat cuts, in a sentence."""
        return verdict_on(self)

    @property
    def correlations(self) -> dict[tuple[str, str], float]:
        """With several strengths, the correlation of each pair in the expected fit."""
        return self.expected_fit.correlations if self.expected_fit else {}

    @property
    def recommended(self) -> Categorizer:
        """The one to use: `categorizer`, or `flat_categorizer` if nothing speaks for more."""
        return next(iter(self.recommended_categorizers.values()))

    @property
    def recommended_categorizers(self) -> Categorizers:
        """The same for all signal regions."""
        if advice_on(self).takes_learned or self.flat_categorizers is None:
            return self.categorizers
        return self.flat_categorizers

    @property
    def recommendation(self) -> str:
        """Which cuts to use and why, in a sentence."""
        takes_learned, why = advice_on(self)
        if takes_learned:
            return f"Use these cuts: {why}."
        if self.mismodelled_gain:
            return f"Use the plain score: {why}. Its cuts are the recommended ones."
        rival = f'what method="{self.best_rival}" gives'
        return f"Use the flat cuts: {why}. They are the recommended ones, and {rival}."

    def _headline(self) -> str:
        counts = " + ".join(str(cuts.categories) for cuts in self.categorizers.values())
        held_out = "held out" if self.significance or self.errors else "in sample"
        signal = f", for {signal_in_words(self.hypothesis, self.signal_strength)}"
        if self.hypothesis is None and self.signal_strength == 1:
            signal = ""
        return f"{counts} categories, {figures_in_words(self)} {held_out}{signal}"

    def _summary(self) -> Summary:
        lines = [self.verdict, *self._about_the_limit()]
        lines += describe_intervals(self.intervals)[:_SHOWN]
        if len(self.categorizers) == 1:
            lines += unwrap(self.recommended).stored.edges_in_words
        lines += [note for note in map(Note.of, self.notes) if note.kind == Kind.SCULPTING][:1]
        lines += [warning(f"Warning: {text}") for text in self.warnings[:_SHOWN]]
        unshown = len(self.warnings) - _SHOWN
        rest = f"{unshown} more of its warnings, " if unshown > 0 else ""
        pointer = f"For {rest}the rivals and the notes, print the result's details."
        lines.append(Note(pointer, Kind.FOR_PYTHON))
        return Summary(self.recommendation, (), (), lines)

    def _about_the_limit(self) -> list[str]:
        text = f"With the learned cuts, the held-out limit on μ at 95% is {self.limit}."
        return [text] if self.limit and not self.hypotheses else []

    @property
    def details(self) -> Any:
        """All that printing the result leaves out, as tables to print: the rivals, each hypothesis,
        the robustness checks and the notes."""
        record = Record.of(self.categorizer)
        lines = [self.verdict, self.recommendation]
        if self.recommended is self.categorizer:
            lines.append(self.reason)
        lines += self._about_the_limit() + describe_correlations(self.correlations)
        lines += about_the_cuts(record)
        lines += [
            (f"{name}: " if len(self.regions) > 1 else "") + edges
            for name, cuts in self.categorizers.items()
            for edges in unwrap(cuts).stored.edges_in_words
        ]
        sculpting = "; ".join(
            (f"{name}: " if len(self.regions) > 1 else "")
            + ", ".join(f"{s.distance:.3f} ({s.noise:.3f})" for s in region.in_sample.sculpting)
            for name, region in self.regions.items()
            if unwrap(self.categorizers[name]).stored.fits_x
        )
        if sculpting:
            lines.append(
                "The learned cuts change each category's background shape by this much, from 0 to "
                f"1 (and noise alone would): {sculpting}."
            )
        lines += self.notes + [f"Warning: {text}" for text in self.warnings]
        tables = filter(None, (table_of_hypotheses(record), table_of_robustness(record)))
        more = [*tables, Summary("In words", (), (), lines)]
        return replace(table_of_gains(record, self.categorizer.categories), more=more)
