"""Cuts that are a parabola in x, on some scale of the score."""

import numpy as np

from .._util.arrays import Array
from ..binning.grid import Grid
from ..histograms.dense import cell_sums
from .objective import Problem
from .repair import lower_until_valid

_GENTLE = 0.7


def polynomial_terms(grid: Grid) -> Array:
    """By bin: a constant, two powers of each continuous component, and a step for the others."""
    terms = [np.ones(grid.size)]
    for component, values in zip(grid.components, grid.centres, strict=True):
        if component.continuous:
            u = (values - values.mean()) / (component.edges[-1] - component.edges[0])
            terms += [u, u * u]
        else:
            terms += [values == value for value in component.centres[1:]]
    return np.array(terms, float).T


def parabolas(problem: Problem, grid: Grid, free: Array, scale: Array, held: bool) -> Array:
    """Fits each boundary of the free cuts, weighting bins by what they add to the distance.

    `scale` rises with the position in each bin. In the sidebands a parabola would run away from the
    events. So it is `held` near the free cuts, or else flattened until it is gentle everywhere.
    """
    design, cuts, middles = polynomial_terms(grid), free.copy(), (scale[:, :-1] + scale[:, 1:]) / 2
    weight = np.sqrt(np.abs(problem.gain(cell_sums(problem.tails, free))).sum(axis=1))
    values = np.take_along_axis(scale, free, axis=1)
    for count in np.unique(problem.counts):
        region = problem.counts == count
        for c in range(int(not problem.reject), count):
            known = region & (free[:, c] > 0) & (free[:, c] < problem.width) & (weight > 0)
            if known.sum() <= design.shape[1]:
                continue
            w, target = weight[known], values[known, c]
            level = design @ np.linalg.lstsq(design[known] * w[:, None], target * w, rcond=None)[0]
            if held:
                scatter = np.average((level[known] - target) ** 2, weights=w * w) ** 0.5
                reach = np.where(known, 3 * scatter, np.inf)
                level = np.clip(level, values[:, c] - reach, values[:, c] + reach)
            else:
                mean = np.average(target, weights=w * w)
                level = mean + (level - mean) / max(np.abs(level - mean)[region].max() / _GENTLE, 1)
            cuts[region, c] = (middles < level[:, None]).sum(axis=1)[region]
    return lower_until_valid(problem, np.sort(cuts, axis=1))
