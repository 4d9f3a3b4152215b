"""`rebin_datacard` on a large card, beside reading its histograms with uproot."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

import thickbrick_coffea as tb

from .harness import in_new_process, peak_mib

BINS, PROCESSES, SHAPES = 1000, 12, 100


def write_card(folder: Path, channels: int, shapes: int = SHAPES) -> Path:
    """Writes a card in which every shape acts on every process, with noise in each histogram."""
    random = np.random.default_rng(0)
    score = (np.arange(BINS) + 0.5) / BINS
    axis = to_TAxis("xaxis", "", BINS, 0.0, 1.0)
    with uproot.recreate(folder / "fine.root") as file:
        for c in range(channels):
            histograms = {}
            for p in range(PROCESSES):
                density = np.exp(random.uniform(2, 4) * score * (-2 if p else 1))
                weight = random.uniform(0.05, 0.5) if p else 0.0005
                events = random.poisson(density / density.sum() * random.uniform(2e3, 4e4))
                varied = {f"p{p}": events * 1.0}
                for k in range(shapes):
                    tilt = random.normal(0, 0.01) + random.normal(0, 0.02) * (2 * score - 1)
                    shift = events * tilt + 0.1 * np.sqrt(events) * random.normal(size=BINS)
                    varied |= {f"p{p}_s{k}Up": events + shift, f"p{p}_s{k}Down": events - shift}
                if p == 1:
                    varied["data_obs"] = events * 1.0
                for name, values in varied.items():
                    sums = np.pad([weight * values, weight**2 * values], [(0, 0), (1, 1)])
                    histograms[name] = to_TH1x(None, "", sums[0], 1, 1, 1, 0, 0, sums[1], axis)
            file.mkdir(f"c{c}").update(histograms)
    columns = [(f"c{c}", f"p{p}", p) for c in range(channels) for p in range(PROCESSES)]
    lines = ["shapes * * fine.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC"]
    lines += ["bin" + "".join(f" c{c}" for c in range(channels)), "observation" + " -1" * channels]
    for place, word in enumerate(("bin", "process", "process")):
        lines.append(word + "".join(f" {column[place]}" for column in columns))
    lines.append("rate" + " -1" * len(columns))
    lines += [f"s{k} shape" + " 1" * len(columns) for k in range(shapes)]
    for p in range(PROCESSES):
        lines.append(f"rate{p} lnN" + "".join(" 1.1" if n == p else " -" for *_, n in columns))
    (folder / "card.txt").write_text("\n".join([*lines, "* autoMCStats 0", ""]))
    return folder / "card.txt"


def _read(card: Path) -> float:
    start = time.process_time()
    with uproot.open(card.with_name("fine.root")) as file:
        for key in file.keys(filter_classname="TH1D", cycle=False):
            histogram = file[key]
            histogram.values(), histogram.variances()
    return time.process_time() - start


def _rebin(card: Path) -> tuple[float, float]:
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    start = time.process_time()
    tb.rebin_datacard(card, card.with_name("rebinned"))
    return time.process_time() - start, peak_mib()


def main(sizes: list[int]) -> None:
    print("| Channels | Over reading | Seconds for each channel | Peak memory |\n|---|---|---|---|")
    for channels in sizes:
        with tempfile.TemporaryDirectory() as folder:
            card = in_new_process(write_card, Path(folder), channels)
            reading, (seconds, peak) = in_new_process(_read, card), in_new_process(_rebin, card)
        row = f"{seconds / reading:.1f} × | {seconds / channels:.1f} | {peak:,.0f} MiB"
        print(f"| {channels} | {row} |", flush=True)


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [10, 50])
