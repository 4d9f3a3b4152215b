"""Chooses the family of cuts, the number of categories and the bins, by what each achieves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from .candidates import Candidate, Size, Trainer
from .held_out import HeldOut
from .objectives.distances import rewards_signal
from .objectives.figures import DISCOVERY, Measure
from .options import (
    AUTO,
    CURVES,
    EFFICIENCY,
    FLAT,
    FLAT_FAMILIES,
    FLAT_SIGNAL,
    FREE,
    MANY_CATEGORIES,
    RULES,
    TRANSFO_D,
    flat_families,
)
from .problem.problem import Problem

#: The numbers of categories that "auto" tries, and those that it starts from: with x, and without.
COUNTS = (1, 2, 3, 4, 6, 8, 10, 14, 20)
USUAL_COUNT, USUAL_COUNT_OF_SCORE_ALONE = 3, 10
#: The prices of a bin of x that `rebin` tries, and the one that it starts from.
_PRICES = (1e-2, 2e-3, 4e-4, 1e-4, 2e-5)
USUAL_PRICE = 4e-4
#: The price at which x is not fitted at all.
SCORE_ALONE = 1.0

#: What more flexible cuts, finer bins and further categories must add, as shares of Z².
_LEAST_GAIN_OF_FLEXIBILITY, _LEAST_GAIN_OF_BINS, _LEAST_GAIN_OF_CATEGORIES = 0.002, 0.004, 0.02
#: Cuts that follow a peak do badly if its true place is another. So for a sampled parameter they
#: must add this share of the precision.
_LEAST_GAIN_OF_FLATNESS = 0.04
#: Cuts of constant efficiency keep the background's shape, which a doubtful lead must be worth.
_LEAST_GAIN_OF_SHAPE = 0.01
#: Without folds, a default is only left for a lead that noise can hardly give.
_LEAST_GAIN_IN_SAMPLE = 0.1
#: In standard deviations: the lead that tells two choices apart, and the one that is clear.
_EVIDENCE, _CLEAR_EVIDENCE = 0.5, 2.0


def _figure(candidate: Candidate) -> HeldOut:
    """Returns what choices are made by. Without folds, or a significance, it is in sample."""
    analysis = candidate.problem.analysis
    options = candidate.trainer.by_region[0]
    measure = options.measure(analysis)
    if analysis.folds and (rewards_signal(options.distance) or analysis.of_interest):
        return candidate.held_out(measure)
    return HeldOut(candidate.expected(measure), {})


def _linear_figure(candidate: Candidate) -> HeldOut:
    """Returns the same without the full likelihood's factor, whose noise `_figure` leaves out."""
    figure, problem = _figure(candidate), candidate.problem
    measure = candidate.trainer.by_region[0].measure(problem.analysis)
    linear = sum(candidate.validation(p).achieved(measure).value for p in problem.hypotheses())
    return figure * (linear / figure.value) if figure.value else figure


def _beats(
    candidate: Candidate, other: Candidate, least_gain: float, evidence: float = _EVIDENCE
) -> bool:
    """Returns whether a candidate leads another by a share of its figure, and measurably."""
    lead = _figure(candidate) - _figure(other)
    # All of a loss may fall on one hypothesis.
    least = least_gain * abs(_figure(other).value) / len(candidate.problem.signals)
    return lead.value > max(least, evidence * lead.uncertainty)


def _is_default(candidate: Candidate) -> bool:
    many = max(candidate.size.categories) >= MANY_CATEGORIES
    analysis = candidate.problem.analysis
    is_search = analysis.jacobian.shapes and not analysis.of_interest
    usual = FLAT if candidate.trainer.by_region[0].avoids_noise(analysis) else TRANSFO_D
    return bool(candidate.family == usual and many and is_search)


def _replaces(flexible: Candidate, simpler: Candidate) -> bool:
    """Returns whether cuts of a more flexible family are worth taking."""
    analysis = flexible.problem.analysis
    least_gain = (
        _LEAST_GAIN_OF_FLATNESS if analysis.parameters.samples else _LEAST_GAIN_OF_FLEXIBILITY
    )
    is_clear = _beats(flexible, simpler, least_gain, _CLEAR_EVIDENCE)
    if is_clear or flexible is simpler or flexible.family == FREE or _is_default(simpler):
        return is_clear
    # A doubtful lead needs the support of the smoothed yields, which are less noisy.
    measure = flexible.trainer.by_region[0].measure(analysis)
    expected = flexible.expected(measure) - simpler.expected(measure)
    lead = _figure(flexible) - _figure(simpler)
    if flexible.family == EFFICIENCY:
        # These cuts have no more freedom than flat ones, so they need only not be worse.
        return (
            expected > least_gain * abs(_figure(simpler).value) and lead.value > -lead.uncertainty
        )
    if simpler.family == EFFICIENCY:
        return expected > _LEAST_GAIN_OF_SHAPE * abs(_figure(simpler).value) and lead.value > 0
    return _beats(
        flexible, simpler, least_gain, 0 if expected > _EVIDENCE * lead.uncertainty else _EVIDENCE
    )


def _best(candidates: Sequence[Candidate]) -> Candidate:
    """Returns the first of those with the highest figure, if they are equal but for rounding."""
    top = max(_figure(candidate).value for candidate in candidates)
    return next(c for c in candidates if not _figure(c).value < top - 1e-9 * abs(top))


class Training:
    """The candidates of one size, and the choice among them."""

    def __init__(
        self, trainer: Trainer, size: Size, families: Sequence[str] = (), family: str = ""
    ) -> None:
        """By default, it chooses among all `families`. With a `family`, the choice is made."""
        self._family = family
        self.trainer = trainer
        self.size = size
        self.problem = trainer.problem
        self.by_region = trainer.by_region
        #: For the options that all regions share.
        self.options = trainer.by_region[0]
        families = families or trainer.families
        self.candidates = {name: trainer.candidate(name, size) for name in families}

    @property
    def gain_measure(self) -> Measure:
        """The figure in which gains are stated: Z², but for errors and for hypotheses."""
        analysis = self.problem.analysis
        several = analysis.of_interest or len(self.problem.signals) > 1
        return self.options.aim(analysis) if several else DISCOVERY

    @staticmethod
    def _best_flat(candidates: Sequence[Candidate]) -> Candidate:
        allowed = [c for c in candidates if all(r.allowed for r in c.trained(()))] or candidates
        # In sample, the optimised cuts are the best by construction. They also stand where no
        # cuts achieve anything, as when one of several parameters cannot be measured.
        has_folds = allowed[0].problem.analysis.folds
        best = _best(allowed) if has_folds else allowed[-1]
        best = best if _figure(best).value else allowed[-1]
        least_gain = 0 if has_folds else _LEAST_GAIN_IN_SAMPLE
        default = next(filter(_is_default, allowed), best)
        return best if _beats(best, default, least_gain, _CLEAR_EVIDENCE) else default

    @cached_property
    def chosen(self) -> Candidate:
        """The simplest candidate that no other beats. Flat cuts count as equally simple."""
        if self._family or len(self.candidates) == 1:
            return self.candidates[self._family or next(iter(self.candidates))]
        analysis = self.problem.analysis
        flat = self._best_flat([c for c in self.candidates.values() if c.is_flat])
        # Free cuts follow the noise of the raw sums, which only held-out events can judge.
        others = [
            candidate
            for candidate in self.candidates.values()
            if not candidate.is_flat and (analysis.folds or candidate.family != FREE)
            if all(region.allowed and region.ordered for region in candidate.trained(()))
        ]
        is_usable = all(region.allowed for region in flat.trained(())) or not others
        eligible = [flat] * is_usable + others
        place = 0
        while beating := [
            k for k in range(place + 1, len(eligible)) if _replaces(eligible[k], eligible[place])
        ]:
            place = beating[0]
        return next(c for c in eligible[min(place, 1) :] if not _replaces(eligible[place], c))

    @property
    def presumed(self) -> Candidate:
        """A candidate that does about as well as any, and needs no held-out events to tell."""
        smooth = [c for name, c in self.candidates.items() if name != FREE]
        return self.candidates.get(CURVES) or smooth[-1]

    @cached_property
    def rivals(self) -> dict[str, Candidate]:
        """The flat families with as many categories. Of several outputs, they cut on whichever
        usual score does best in sample."""
        analysis = self.problem.analysis
        flat = [options.baseline(analysis, region) for region, options in self.trainer.places]
        frozen = (options.frozen_categories for options in self.by_region)
        size = self.size._replace(
            categories=tuple(map(sum, zip(self.size.categories, frozen, strict=True)))
        )
        trainers = [Trainer(self.problem, flat, self.trainer.progress)]
        if flat == [replace(options, method=FLAT) for options in self.by_region]:
            trainers = [self.trainer]
        elif any(options.usual_score for options in flat) and not analysis.strengths:
            combinations = (region.combinations for region in analysis.regions)
            scores = dict.fromkeys(
                name
                for combinations_of_region in combinations
                if combinations_of_region
                for name in combinations_of_region.usual
            )
            trainers = [trainers[0].with_options(usual_score=name) for name in scores]
        if len(trainers) > 1:
            measure = self.gain_measure
            trainers = [max(trainers, key=lambda t: t.candidate(FLAT, size).expected(measure))]
        return {name: trainers[0].candidate(name, size) for name in flat_families(analysis)}

    @cached_property
    def best_rival(self) -> Candidate:
        """The best flat cuts. Any that were chosen are those, unless others clearly beat them.
        The rival of a learned score is the best that the classifier gives without the features."""
        if any(region.learns and region.combinations for region, _ in self.trainer.places):
            return Training(self.trainer.with_options(without_features=True), self.size).chosen
        best = self._best_flat(list(self.rivals.values()))
        is_among_them = self.chosen in self.rivals.values()
        return (
            self.chosen
            if is_among_them and not _beats(best, self.chosen, 0, _CLEAR_EVIDENCE)
            else best
        )

    @property
    def quantiles(self) -> Candidate:
        """The cuts that give each category an equal share of the signal."""
        return self.rivals[FLAT_SIGNAL]

    @cached_property
    def score_alone(self) -> Candidate | None:
        """The usual rule on the score alone, if x is fitted and need not be."""
        analysis = self.problem.analysis
        special = analysis.has_function or analysis.of_interest or self.size.price == SCORE_ALONE
        if (
            special
            or not fits_x(self.trainer)
            or any(o.split or any(o.regional) for o in self.by_region)
        ):
            return None
        rule = _best([self.rivals[name] for name in RULES])
        size = Size((USUAL_COUNT_OF_SCORE_ALONE,) * len(self.by_region), SCORE_ALONE)
        return rule.trainer.candidate(TRANSFO_D if analysis.jacobian.shapes else rule.family, size)

    def reported(
        self, candidate: Candidate, measure: Measure, problem: Problem | None = None
    ) -> HeldOut:
        """Returns a candidate's figure on the scale that results state."""
        figure = candidate.held_out(measure, problem)
        problems = [problem] if problem else self.problem.hypotheses()
        if len(problems) > 1:
            return figure
        # The noise of the factor takes a fit for each fold, so the lesser rivals borrow it.
        like = candidate if candidate is self.best_rival else self.chosen
        chosen = self.chosen.validation(problems[0])
        return like.validation(problems[0]).stated(figure, measure, chosen)


def fits_x(trainer: Trainer) -> bool:
    """Returns whether any region has several bins of a continuous variable."""
    grids = (region.grid for region in trainer.problem.analysis.regions)
    return any(grid.smooth_axis is not None and grid.x.size > 1 for grid in grids)


def _walk(ladder: Sequence[Candidate], start: int, least_gain: float) -> Candidate:
    """Returns the simplest on a ladder of sizes that does as well as any near it.

    It climbs two rungs at a time while that gains, and then descends while nothing is lost. A
    default is only left on clear evidence.
    """
    place, beaten = start, -1
    while place < len(ladder) - 1:
        higher = min(place + 2, len(ladder) - 1)
        evidence = _CLEAR_EVIDENCE if _is_default(ladder[place]) else _EVIDENCE
        if not _beats(ladder[higher], ladder[place], least_gain, evidence):
            break
        place, beaten = higher, place
    best = ladder[place]
    for simpler in reversed(ladder[beaten + 1 : place]):
        if _is_default(best):
            loss = _figure(best) - _figure(simpler)
            is_worse = (
                loss.value + _CLEAR_EVIDENCE * loss.uncertainty > least_gain * _figure(best).value
            )
        else:
            is_worse = _beats(best, simpler, least_gain)
        if is_worse:
            break
        place -= 1
        best = _best([best, simpler])
    return ladder[place]


def select(trainer: Trainer, categories: Sequence[int | str]) -> Training:
    """Returns the training of the best size. "auto" in `categories` is one number for all."""
    analysis = trainer.problem.analysis
    rebin = trainer.by_region[0].rebin and not analysis.has_function

    many = USUAL_COUNT_OF_SCORE_ALONE

    def counts_with(automatic: int) -> tuple[int, ...]:
        return tuple(automatic if count == AUTO else int(count) for count in categories)

    def with_best_price(count: int) -> Size:
        size = Size(counts_with(count), USUAL_PRICE if rebin else None)
        if not (rebin and analysis.folds):
            return size
        # The bins depend little on the family, so the quickest one tries them.
        family = FLAT_SIGNAL if FLAT_SIGNAL in trainer.families else trainer.families[0]
        ladder = [trainer.candidate(family, size._replace(price=price)) for price in _PRICES]
        return _walk(ladder, _PRICES.index(USUAL_PRICE), _LEAST_GAIN_OF_BINS).size

    def with_best_count(size: Size, start: int, families: Sequence[str] = ()) -> Training:
        family = Training(trainer, size, families).chosen.family
        # With x, more categories than the score alone starts from would make too many cells.
        counts = [c for c in COUNTS if c <= many or start == many]
        ladder = [
            trainer.candidate(family, size._replace(categories=counts_with(c))) for c in counts
        ]
        return Training(
            trainer, _walk(ladder, COUNTS.index(start), _LEAST_GAIN_OF_CATEGORIES).size, families
        )

    if AUTO not in categories:
        return Training(trainer, with_best_price(0))
    if not fits_x(trainer) and TRANSFO_D in trainer.families:
        return with_best_count(Size(counts_with(many)), many)
    with_x = with_best_count(with_best_price(USUAL_COUNT), USUAL_COUNT)
    if not (rebin and TRANSFO_D in trainer.families):
        return with_x
    alone = Size(counts_with(many), SCORE_ALONE)
    rule = Training(trainer, alone, RULES).chosen
    evidence = _CLEAR_EVIDENCE if _is_default(rule) else _EVIDENCE
    # Cuts that leave each category one bin have a use for x only if it clearly improves them.
    uses_x = any(cuts.fits_x for cuts in with_x.chosen.cuts()) or _beats(
        with_x.chosen, with_x.best_rival, _LEAST_GAIN_OF_FLEXIBILITY, _CLEAR_EVIDENCE
    )
    if _is_default(rule):
        lead = _linear_figure(with_x.chosen) - _linear_figure(rule)
        uses_x &= lead.value > evidence * lead.uncertainty
    if uses_x and _beats(with_x.chosen, rule, _LEAST_GAIN_OF_BINS, evidence):
        return with_x
    return with_best_count(alone, many, FLAT_FAMILIES)
