"""What a result says in words: how its cuts compare with their rivals, and which to use."""

from typing import NamedTuple

import numpy as np

from .._util.errors import listing
from .._util.estimate import number
from .._util.public import unwrap
from ..fit.hypotheses import signal_in_words
from .evaluation import Evaluation
from .outcome import LEAST_CLAIM, Outcome, is_clear
from .tables import RIVALS, name_of_x, percent


class Advice(NamedTuple):
    #: Whether to use the learned cuts, and not their best rival.
    takes_learned: bool
    why: str


def evaluations(result: Outcome) -> tuple[list[Evaluation], list[Evaluation]]:
    """Returns the cells of each region under its cuts, and under the best flat ones."""
    regions = result.regions.values()
    return [r.in_sample for r in regions], [r.flat_in_sample for r in regions if r.flat_in_sample]


def without_systematics(regions: list[Evaluation]) -> float:
    return float(np.linalg.norm([region.significance() for region in regions]))


def in_sample_z(result: Outcome) -> tuple[float, float | None]:
    """Returns Z of its cuts and of the best flat ones, with the model's systematics if any."""
    if result.expected_fit and result.flat_expected_fit:
        return result.expected_fit.significance, result.flat_expected_fit.significance
    these, flat = evaluations(result)
    return without_systematics(these), without_systematics(flat) if flat else None


def usual_score(result: Outcome) -> str:
    """Returns what the flat cuts are on, in the regions that have several outputs."""
    flat = (result.flat_categorizers or {}).values()
    combinations = (unwrap(categorizer).stored.combination for categorizer in flat)
    return " or ".join(dict.fromkeys(c.usual_name for c in combinations if c and c.usual_name))


def verdict_on(result: Outcome) -> str:
    """Returns the significance and the comparison with flat cuts, in a sentence."""
    signal = signal_in_words(result.hypothesis, result.signal_strength)
    figures = f"For {signal}, the learned cuts give {figures_in_words(result)}"
    if result.significance is None and not result.errors:
        return f"{figures} in sample, which is optimistic. No events were held out."
    if not result.independent:
        return f"{figures}, which may be too high: the events were seen before."
    x = name_of_x(result.categorizers.values())
    comparison = _comparison(result, x)
    if result.hypotheses:
        comparison = f"On average over the hypotheses, {comparison[0].lower()}{comparison[1:]}"
    if (gain := result.gain_over_quantiles) and any(gain) and gain != result.gain:
        comparison += f" Over cuts at quantiles, the gain is {percent(gain)}."
    gain = result.gain_over_score_alone
    if gain and gain.value < -max(gain.uncertainty, LEAST_CLAIM):
        comparison += (
            f" Fitting the score alone, in ten bins, would achieve more than fitting {x}: "
            f"beside that, these cuts give {percent(gain)}."
        )
    return f"{figures} on held-out events. {comparison}"


def figures_in_words(result: Outcome) -> str:
    errors = {name: error.value for name, error in result.errors.items()}
    if result.expected_fit and result.intervals:
        errors = errors or result.expected_fit.errors
    if errors:
        return "errors of " + listing((f"{number(e)} on {n}" for n, e in errors.items()), 10)
    return f"Z = {result.significance or number(in_sample_z(result)[0])}"


def _comparison(result: Outcome, x: str) -> str:
    if (gain := result.gain) is None:
        return "There is too little signal or simulation to compare with flat cuts."
    if result.mismodelled_gain:
        verb = "gain" if result.gains else "bring no measurable gain:"
        return (
            f"The features {verb} {percent(gain)} over the best cuts without them, and "
            f"{percent(result.mismodelled_gain)} if they are mismodelled."
        )
    is_flat = result.method in RIVALS
    these = "These cuts" if is_flat and any(gain) else f"Cuts that depend on {x}"
    usual = "the best flat cuts"
    if score := usual_score(result):
        these = these if is_flat else "Categories from all outputs"
        usual = f"flat cuts on {score}"
    if gain == (0, 0) and not any(unwrap(c).grid.size > 1 for c in result.categorizers.values()):
        return "No other bins of the score that were tried achieve clearly more."
    if gain == (0, 0) and is_flat and result.candidates.keys() <= RIVALS.keys():
        return f"These are flat cuts. Cuts that depend on {x} were not tried."
    if gain == (0, 0):
        return f"{these} bring no measurable gain, so these are flat."
    if result.gains:
        return f"{these} gain {percent(gain)} over {usual}."
    if gain.value < 0 and is_clear(gain):
        return f"These cuts bring no gain: beside {usual}, {percent(gain)}."
    if advice_on(result).takes_learned:
        return f"In the fit as it is stated, they tie with {usual}: {percent(gain)}."
    usual = usual.removeprefix("the best ")
    return f"{these} bring no measurable gain over {usual}: {percent(gain)}."


def advice_on(result: Outcome) -> Advice:
    if result.gain is None:
        return Advice(True, "nothing was found that they could be compared with")
    if result.mismodelled_gain:
        return Advice(
            result.gains, f"the features bring {'a' if result.gains else 'no measurable'} gain"
        )
    if result.gain == (0, 0):
        return Advice(True, "they are the best flat cuts")
    if result.gain.value < 0 and is_clear(result.gain):
        return Advice(False, "they achieve more")
    gains = {name: fit.gain for name, fit in result.sceptical_fits.items() if fit.gain}
    clear = {name: gain for name, gain in gains.items() if is_clear(gain) and result.independent}
    for name, gain in sorted(clear.items(), key=lambda item: item[1]):
        if -gain.value > max(result.gain.value, 0):
            why = f"with {name}, the others lose more than they gain in the stated fit"
            return Advice(False, why)
    if result.gains:
        return Advice(True, "they beat the best flat ones")
    for name, gain in clear.items():
        if gain.value > max(-result.gain.value, 0):
            return Advice(True, f"they beat the best flat ones with {name}")
    these, flat = (
        max(s.distance - s.noise for evaluation in regions for s in evaluation.sculpting)
        for regions in evaluations(result)
    )
    if flat > max(these, 0) + 0.01:
        return Advice(True, "they tie with flat ones, and change the shape of the background less")
    return Advice(False, "they do as well, and are simpler")
