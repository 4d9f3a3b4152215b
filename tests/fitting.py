"""Fits of our exports, by the tools that they are for."""

import json

import cabinetry
import numpy as np
import pyhf

import thickbrick_coffea as tb


def twice_nll(specification, strength):
    """With the workspace's own starts and bounds, at none of which a parameter may end."""
    workspace = pyhf.Workspace(json.loads(json.dumps(specification, allow_nan=False)))
    pdf = workspace.model()
    fitted, value = pyhf.infer.mle.fixed_poi_fit(
        strength, workspace.data(pdf), pdf, return_fitted_val=True
    )
    low, high = np.transpose(pdf.config.suggested_bounds())
    floating = ~np.array(pdf.config.suggested_fixed())
    floating[pdf.config.poi_index] = False
    margin = 1e-3 * np.minimum(high - low, 1)
    assert ((fitted > low + margin) & (fitted < high - margin))[floating].all()
    return float(value)


def built_by_cabinetry(templates, folder, **options):
    config = cabinetry.configuration.load(tb.export.cabinetry_config(templates, folder, **options))
    cabinetry.templates.collect(config)
    return cabinetry.workspace.build(config)
