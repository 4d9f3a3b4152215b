"""Score cuts that depend on the fitted variable, learned and applied under coffea.

The method is Matchev and Shyamsundar's (arXiv:1911.12299). Only the names in `__all__` are
public. They load on first use, so importing this package costs nothing.
"""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import export, report
    from ._util.errors import AnalysisWarning, InputError, LostDataError
    from ._util.estimate import Estimate
    from .categorizer.by_region import Categorizers
    from .categorizer.categorizer import Categorizer
    from .datacards.rebin import rebin_datacard
    from .datacards.result import RebinnedCard
    from .execution.checkpoints import Checkpointer
    from .execution.cluster import load_once, ship
    from .execution.distributed_lloyd import train_distributed
    from .execution.run import run
    from .fit.expected import ExpectedFit
    from .fit.model import FitModel
    from .fit.templates import Templates
    from .histograms.training_sums import TrainingSums
    from .processors.application import ApplicationProcessor
    from .processors.event_output import EventOutput
    from .processors.training import TrainingProcessor
    from .samples.filesets import load_fileset
    from .samples.observables import Observables
    from .samples.toy import toy_sample
    from .training.evaluation import Evaluation, evaluate
    from .training.objectives.distances import Distance
    from .training.outcome import HypothesisResult, RegionResult
    from .training.paper.lloyd_options import Lloyd
    from .training.paper.stepping import lloyd_step
    from .training.problem.calibration import Calibration, calibrate
    from .training.result import TrainingResult
    from .training.scan import Scan, scan
    from .training.train import train

_HOMES = {
    "_util.errors": ("AnalysisWarning", "InputError", "LostDataError"),
    "_util.estimate": ("Estimate",),
    "categorizer.by_region": ("Categorizers",),
    "categorizer.categorizer": ("Categorizer",),
    "datacards.rebin": ("rebin_datacard",),
    "datacards.result": ("RebinnedCard",),
    "execution.checkpoints": ("Checkpointer",),
    "execution.cluster": ("load_once", "ship"),
    "execution.distributed_lloyd": ("train_distributed",),
    "execution.run": ("run",),
    "fit.expected": ("ExpectedFit",),
    "fit.model": ("FitModel",),
    "fit.templates": ("Templates",),
    "histograms.training_sums": ("TrainingSums",),
    "processors.application": ("ApplicationProcessor",),
    "processors.event_output": ("EventOutput",),
    "processors.training": ("TrainingProcessor",),
    "samples.filesets": ("load_fileset",),
    "samples.observables": ("Observables",),
    "samples.toy": ("toy_sample",),
    "training.objectives.distances": ("Distance",),
    "training.paper.lloyd_options": ("Lloyd",),
    "training.problem.calibration": ("Calibration", "calibrate"),
    "training.evaluation": ("Evaluation", "evaluate"),
    "training.outcome": ("HypothesisResult", "RegionResult"),
    "training.result": ("TrainingResult",),
    "training.scan": ("Scan", "scan"),
    "training.paper.stepping": ("lloyd_step",),
    "training.train": ("train",),
}
__all__ = sorted(sum(_HOMES.values(), ("__version__", "export", "report")))


def __getattr__(name: str) -> Any:
    if name in ("export", "report"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
