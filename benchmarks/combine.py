"""Our figures beside real Combine's: `make combine`, with `combine` on the PATH."""

import json
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import uproot

import thickbrick_coffea as tb

from .cards import write_card
from .random_fits import FEATURES, MEASUREMENTS, random_fit, random_measurement

_TOLERANCE = 0.02
#: What is replaced in a card with fine bins, before it is rebinned.
_EDITS = {
    "shapes, rates and autoMCStats": ("", ""),
    "no autoMCStats": ("* autoMCStats 0", ""),
    "a rateParam": ("* autoMCStats", "norm rateParam * p1 1\n* autoMCStats"),
    "a shape's factor": ("s0 shape 1 1 1", "s0 shape 0.5 0.5 0.5"),
    "lnN as down/up": ("lnN - 1.1", "lnN - 0.8/1.1"),
}


def as_the_card_says(card: Path, figure: str, columns: Sequence[str] = ("limit",)) -> Any:
    """Runs the command in the card's comment on a figure, and returns what Combine finds."""
    (comment,) = (line for line in card.read_text().splitlines() if line.startswith(f"# {figure}:"))
    return run_combine(card, comment.partition(": ")[2], columns)


def run_combine(card: Path, line: str, columns: Sequence[str] = ("limit",)) -> Any:
    command = shlex.split(line)
    run = subprocess.run(command, cwd=card.parent, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{run.stdout[-2000:]}{run.stderr[-2000:]}")
    (path,) = card.parent.glob(f"higgsCombine*.{command[2]}.*.root")
    with uproot.open(path) as file:
        return np.array([file["limit"][column].array(library="np") for column in columns])


def intervals_at_68(card: Path, parameters: Sequence[str]) -> Any:
    """Returns the ends that Combine finds, shaped (parameter, 2)."""
    names = json.loads((card.parent / "names.json").read_text())["systematics"]
    fits = as_the_card_says(card, "Expected intervals", [names[name] for name in parameters])
    # The best fit comes first, and then both ends of each parameter.
    return np.array([values[1 + 2 * k : 3 + 2 * k] for k, values in enumerate(fits)])


def measurements() -> float:
    """Prints a row for each parameter, and returns the greatest relative difference."""
    print(
        "\n| What the card holds | Parameter | 68% interval: ours | Combine's |\n|---|---|---|---|"
    )
    worst = 0.0
    for kind in MEASUREMENTS:
        templates, model = random_measurement(kind, 1)
        ours = templates.expected_fit(model=model).intervals
        with tempfile.TemporaryDirectory() as folder:
            card = tb.export.combine_datacard(templates, folder, model=model)
            theirs = intervals_at_68(card, list(ours))
        for (name, intervals), ends in zip(ours.items(), theirs, strict=True):
            both = " | ".join(intervals.in_words(pair) for pair in (intervals.at_68, ends))
            print(f"| {kind} | {name} | {both} |", flush=True)
            ratios = (ends - intervals.nominal) / np.subtract(intervals.at_68, intervals.nominal)
            worst = max(worst, np.abs(ratios - 1).max())
    return worst


def rebinned_cards() -> float:
    """Prints a row for each kind of card, and returns the greatest relative difference."""
    print("\n| Rebinned card | Z: claimed, Combine | Limit: claimed, Combine |\n|---|---|---|")
    worst = 0.0
    for kind, edit in _EDITS.items():
        with tempfile.TemporaryDirectory() as folder:
            fine = write_card(Path(folder), channels=3, shapes=5)
            fine.write_text(fine.read_text().replace(*edit))
            rebinned = tb.rebin_datacard(fine, Path(folder, "new"), progress=False)
            card, ours = rebinned.datacard, rebinned.figures["new"]
            ((z,),) = run_combine(
                card, f"combine -M Significance {card.name} -t -1 --expectSignal 1"
            )
            limit = run_combine(card, f"combine -M AsymptoticLimits {card.name} --run blind")[0, 2]
        print(
            f"| {kind} | {ours.claimed:.4g}, {z:.4g} | {ours.limit:.4g}, {limit:.4g} |", flush=True
        )
        worst = max(worst, abs(z / ours.claimed - 1), abs(limit / ours.limit - 1))
    return worst


def main() -> None:
    """Prints a row for each kind of model, and fails if any differs by more than 2%."""
    if not shutil.which("combine"):
        raise SystemExit("There is no combine on the PATH. Set up Combine first.")
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    print(
        "| What the card holds | Z: ours, Combine | Expected limit: ours, Combine |\n|---|---|---|"
    )
    worst = 0.0
    for feature in FEATURES:
        templates, model = random_fit(feature, 1)
        ours = templates.expected_fit(model=model)
        with tempfile.TemporaryDirectory() as folder:
            card = tb.export.combine_datacard(templates, folder, model=model)
            ((z,),) = as_the_card_says(card, "Expected significance")
            limit = as_the_card_says(card, "Expected limit")[0, 2]
        print(
            f"| {feature} | {ours.significance:.4g}, {z:.4g} | {ours.limit:.4g}, {limit:.4g} |",
            flush=True,
        )
        worst = max(worst, abs(z / ours.significance - 1), abs(limit / ours.limit - 1))
    worst = max(worst, measurements(), rebinned_cards())
    if worst > _TOLERANCE:
        raise SystemExit(f"Combine differs by up to {worst:.1%}.")


if __name__ == "__main__":
    main()
