"""The templates in the JSON of the Unified Histogram Interface, which hist and ROOT read."""

import json
from typing import Any

import hist

from .._util.errors import InputError, check_flag, warn
from ..fit.templates import Templates
from .fit_input import checked


def uhi_histograms(templates: Templates, *, unblind: bool = False) -> dict[str, Any]:
    """The templates as they were filled, without a fit's repairs or model, in UHI's format.

    Args:
        templates: From an `ApplicationProcessor`.
        unblind: Whether the collision data is among the processes.

    Returns:
        `Templates.histogram` of each region by its name, or as "templates" if it has none. Write
        it with `json.dump`, and read it with `object_hook=uhi.io.json.object_hook`.
    """
    regions = checked(templates).regions or {"templates": templates}
    if not hasattr(hist.Hist, "_to_uhi_"):
        raise InputError(
            "This release of hist cannot write UHI's format. Install hist 2.9 or later."
        )
    from uhi.io.json import default

    unblind, histograms = check_flag("unblind", unblind), {}
    for name, region in regions.items():
        whole = region.histogram
        shown = [process for process, role in region.roles.items() if unblind or role != "data"]
        axes = hist.axis.StrCategory(shown, name="process"), *whole.axes[1:]
        view = whole.view()[[whole.axes[0].index(process) for process in shown]]
        histograms[name] = hist.Hist(*axes, storage=hist.storage.Weight(), data=view)
    warn(templates.warnings)
    return dict(json.loads(json.dumps(histograms, default=default)))
