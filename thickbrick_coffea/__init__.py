"""Score cuts that depend on the fitted variable, learned and applied under coffea.

The method is Matchev and Shyamsundar's (arXiv:1911.12299). Only the names in `__all__` are
public. They load on first use, so importing this package costs nothing.
"""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .method.version import __version__

if TYPE_CHECKING:
    from . import export, report
    from .method.calibration import Calibration, calibrate
    from .method.categorizer import Categorizer
    from .method.distances import Distance
    from .method.errors import AnalysisWarning, InputError, LostDataError
    from .method.evaluation import Evaluation, evaluate
    from .method.held_out import Estimate
    from .method.result import TrainingResult
    from .method.scanning import Scan, scan
    from .method.stepping import lloyd_step
    from .method.stopping import Lloyd
    from .method.sums import TrainingSums
    from .method.toy import toy_sample
    from .method.training import train
    from .processors.application import ApplicationProcessor
    from .processors.checkpoints import Checkpointer
    from .processors.cluster import load_once, ship
    from .processors.distributed_lloyd import train_distributed
    from .processors.event_output import EventOutput
    from .processors.filesets import load_fileset
    from .processors.observables import Observables
    from .processors.running import run
    from .processors.templates import Templates
    from .processors.training import TrainingProcessor

_IMPORTED_AT = time.time()
_HOMES = {
    "method.calibration": ("Calibration", "calibrate"),
    "method.categorizer": ("Categorizer",),
    "method.distances": ("Distance",),
    "method.errors": ("AnalysisWarning", "InputError", "LostDataError"),
    "method.evaluation": ("Evaluation", "evaluate"),
    "method.held_out": ("Estimate",),
    "method.result": ("TrainingResult",),
    "method.scanning": ("Scan", "scan"),
    "method.stepping": ("lloyd_step",),
    "method.stopping": ("Lloyd",),
    "method.sums": ("TrainingSums",),
    "method.toy": ("toy_sample",),
    "method.training": ("train",),
    "processors.application": ("ApplicationProcessor",),
    "processors.checkpoints": ("Checkpointer",),
    "processors.cluster": ("load_once", "ship"),
    "processors.distributed_lloyd": ("train_distributed",),
    "processors.event_output": ("EventOutput",),
    "processors.filesets": ("load_fileset",),
    "processors.observables": ("Observables",),
    "processors.running": ("run",),
    "processors.templates": ("Templates",),
    "processors.training": ("TrainingProcessor",),
}

__all__ = [
    "AnalysisWarning",
    "ApplicationProcessor",
    "Calibration",
    "Categorizer",
    "Checkpointer",
    "Distance",
    "Estimate",
    "Evaluation",
    "EventOutput",
    "InputError",
    "Lloyd",
    "LostDataError",
    "Observables",
    "Scan",
    "Templates",
    "TrainingProcessor",
    "TrainingResult",
    "TrainingSums",
    "__version__",
    "calibrate",
    "evaluate",
    "export",
    "lloyd_step",
    "load_fileset",
    "load_once",
    "report",
    "run",
    "scan",
    "ship",
    "toy_sample",
    "train",
    "train_distributed",
]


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
