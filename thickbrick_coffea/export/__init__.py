"""Templates for fitting tools, and the cuts for other frameworks.

Exports hold Asimov data until `unblind=True`. Whatever is changed to make the templates fit for a
likelihood is reported as an `AnalysisWarning`.
"""

from .to_cabinetry import cabinetry_config
from .to_combine import combine_datacard
from .to_correctionlib import correction_set
from .to_pyhf import pyhf_patchset, pyhf_workspace
from .to_uhi import uhi_histograms

__all__ = [
    "cabinetry_config",
    "combine_datacard",
    "correction_set",
    "pyhf_patchset",
    "pyhf_workspace",
    "uhi_histograms",
]
