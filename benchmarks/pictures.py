"""Draws the manual's pictures from the two demos: `python -m benchmarks.pictures`."""

import tempfile
from pathlib import Path
from typing import Any

import thickbrick_coffea as tb
from thickbrick_coffea.cli.main import main

DOCS = Path(__file__).parents[1] / "docs"


def results_of(analysis: str) -> tuple[tb.TrainingSums, tb.Templates]:
    with tempfile.TemporaryDirectory() as folder:
        if main(["demo", "--analysis", analysis, "--output", folder, "--overwrite"]):
            raise SystemExit(f"The demo {analysis} failed.")
        sums, templates = Path(folder, "sums.zip"), Path(folder, "templates.zip")
        return tb.TrainingSums.load(sums), tb.Templates.load(templates)


def save(name: str, axes: Any) -> None:
    axes.figure.savefig(DOCS / f"{name}.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    sums, templates = results_of("dimuon")
    save("thresholds", tb.report.plot_thresholds(templates.categorizer, sums))
    sums, templates = results_of("tautau")
    save("tautau-thresholds", tb.report.plot_thresholds(templates.categorizer, sums))
    save("tautau-templates", tb.report.plot_templates(templates, 3))
    save("tautau-impacts", tb.report.plot_impacts(templates.expected_fit()))
