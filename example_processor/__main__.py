"""Both passes on a local dask cluster: `python -m example_processor`."""

from pathlib import Path

import hist
from coffea import processor
from coffea.nanoevents import NanoAODSchema
from distributed import Client

import thickbrick_coffea as tb
from thickbrick_coffea.demo.synthetic import LUMINOSITY, write_samples

from .dimuon import observe
from .existing_analysis import ExistingAnalysis

ROOT = Path(__file__).parent.parent
MASS = hist.axis.Regular(20, 110, 150, name="mass", label="dimuon mass [GeV]")
# Each category's background is fitted with the exponential of a parabola.
MODEL = tb.FitModel(background_function=2)


def main(folder: Path = ROOT) -> None:
    fileset = tb.load_fileset(folder / "datasets.json")
    if not all(Path(path).exists() for dataset in fileset.values() for path in dataset["files"]):
        print("Writing synthetic NanoAOD files to example_data/")
        write_samples(folder)

    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
        runner = processor.Runner(processor.DaskExecutor(client=client), schema=NanoAODSchema)

        sums = runner(
            fileset, tb.TrainingProcessor(observe, MASS, luminosity=LUMINOSITY, subdivisions=4)
        )
        result = tb.train(sums, categories=2, model=MODEL)
        templates = runner(
            fileset, tb.ApplicationProcessor(observe, result.categorizer, luminosity=LUMINOSITY)
        )
        # The second pass again, this time inside a processor that the analysis already had.
        own = runner(fileset, ExistingAnalysis(result.categorizer, LUMINOSITY))

    print(templates, result, sep="\n\n")
    print(f"\nZ of the templates: {templates.significance(model=MODEL):.3f}")
    inside = own["templates"].significance(model=MODEL)
    print(f"Z of those filled by the existing analysis: {inside:.3f}")


if __name__ == "__main__":
    main()
