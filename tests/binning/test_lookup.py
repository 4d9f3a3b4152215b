import hist
import numpy as np
import pytest

import thickbrick_coffea as tb
from thickbrick_coffea.binning.lookup import EdgeLookup


@pytest.mark.parametrize("seed", range(10))
def test_lookup_equals_searchsorted(seed):
    random = np.random.default_rng(seed)
    edges = np.unique(random.normal(0, 1, 50) ** 5 * 10.0 ** random.integers(-5, 5))
    values = np.r_[
        edges, np.nextafter(edges, -np.inf), random.normal(0, 3, 999), np.inf, -np.inf, 1e308
    ]
    lookup = EdgeLookup(edges, (edges[5], edges[-9]), 64)
    np.testing.assert_array_equal(lookup(values), np.searchsorted(edges, values, side="right"))
    assert lookup(np.array([np.nan])) == 0


def test_edges_belong_to_the_bin_above_in_any_precision():
    axis = hist.axis.Regular(30, 0.1, 3.1)
    cuts = tb.Categorizer(axis, [np.arange(30.0)])
    for x in (axis.edges[:-1], axis.edges[1:-1].astype(np.float32)):
        expected = (
            np.searchsorted(
                np.minimum(axis.edges, axis.edges.round(6)), x.astype(float), side="right"
            )
            - 1
        )
        np.testing.assert_array_equal(cuts.thresholds(x)[0], expected)
