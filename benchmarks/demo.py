"""The demo's gain on independent events: `python -m benchmarks.demo`, in about six minutes."""

import tempfile
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import hist
import numpy as np
import yaml
from coffea.nanoevents import NanoAODSchema

import thickbrick_coffea as tb
from thickbrick_coffea.demo.tautau import observe
from thickbrick_coffea.demo.tautau_events import write_tautau_samples

from .harness import quiet_runner

SAMPLES = 6
CONFIGURATION = yaml.safe_load(files("thickbrick_coffea.demo").joinpath("tautau.yaml").read_text())


def _sample(folder: Path, seed: int) -> dict[str, Any]:
    folder.mkdir()
    fileset = write_tautau_samples(folder, seed=seed)
    for dataset in fileset.values():
        dataset["files"] = [str(folder / name) for name in dataset["files"]]
    return tb.load_fileset(fileset)


def main(folder: Path) -> None:
    run, model = quiet_runner(NanoAODSchema), tb.FitModel(**CONFIGURATION["model"])
    x, control = CONFIGURATION["axis"], CONFIGURATION["control_regions"]["top_region"]["axis"]
    axis = hist.axis.Regular(x["bins"], x["low"], x["high"], name=x["name"])
    options = {
        "luminosity": CONFIGURATION["luminosity"],
        "control_regions": {"top_region": hist.axis.Variable(control["edges"], name=x["name"])},
    }
    samples, rows = [_sample(folder / str(seed), seed) for seed in range(SAMPLES)], []
    print("seed: held-out Z and gain; then the gain in Z and in the limit on the next sample")
    for seed, sample in enumerate(samples):
        sums = run(sample, tb.TrainingProcessor(observe, {"SR": axis}, variations=True, **options))
        result = tb.train(sums, model=model, **CONFIGURATION["train"])
        assert result.significance and result.gain and result.flat_categorizer
        ours, usual = (
            run(
                samples[(seed + 1) % SAMPLES],
                tb.ApplicationProcessor(observe, {"SR": cuts}, **options),
            ).expected_fit(model=model)
            for cuts in (result.categorizer, result.flat_categorizer)
        )
        gains = ours.significance / usual.significance - 1, 1 - ours.limit / usual.limit
        rows.append([result.significance.value, result.gain.value, ours.significance, *gains])
        print(seed, result.significance, result.gain, np.round(rows[-1][2:], 3), flush=True)
    print("mean ", np.mean(rows, axis=0).round(3))
    print("error", (np.std(rows, axis=0, ddof=1) / SAMPLES**0.5).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tb.AnalysisWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
