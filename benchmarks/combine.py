"""Our figures beside real Combine's: `make combine`, with `combine` on the PATH."""

import shlex
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import uproot

import thickbrick_coffea as tb

from .random_fits import FEATURES, random_fit

_TOLERANCE = 0.02


def as_the_card_says(card: Path, figure: str) -> list[float]:
    """Runs the command in the card's comment on a figure, and returns what Combine finds."""
    (comment,) = (line for line in card.read_text().splitlines() if line.startswith(f"# {figure}:"))
    command = shlex.split(comment.partition(": ")[2])
    run = subprocess.run(command, cwd=card.parent, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(f"{shlex.join(command)} failed:\n{run.stdout[-2000:]}{run.stderr[-2000:]}")
    (path,) = card.parent.glob(f"higgsCombine*.{command[2]}.*.root")
    with uproot.open(path) as file:
        return list(file["limit"]["limit"].array(library="np"))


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
            (z,) = as_the_card_says(card, "Expected significance")
            limit = as_the_card_says(card, "Expected limit")[2]
        print(
            f"| {feature} | {ours.significance:.4g}, {z:.4g} | {ours.limit:.4g}, {limit:.4g} |",
            flush=True,
        )
        worst = max(worst, abs(z / ours.significance - 1), abs(limit / ours.limit - 1))
    if worst > _TOLERANCE:
        raise SystemExit(f"Combine differs by up to {worst:.1%}.")


if __name__ == "__main__":
    main()
