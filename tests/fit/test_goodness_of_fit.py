"""The test of the visible data, against a closed form and against repeated experiments."""

import re

import numpy as np
import pytest
from helpers import templates_of

import thickbrick_coffea as tb
from thickbrick_coffea._util.public import unwrap
from thickbrick_coffea.fit.channels import prepare_channels
from thickbrick_coffea.fit.goodness_of_fit import about_agreement

CUTS = tb.Categorizer(None, [0.2, 0.4, 0.6, 0.8])
SCORES = np.arange(5) / 5 + 0.1
BACKGROUND = np.array([400.0, 300, 200, 100, 50])


def verdict(counts, visible=(1, 1, 1, 1, 0), **model):
    """The simulation is so ample that its MC errors do not count."""
    simulated = np.tile(SCORES, 20_000)
    datasets = {
        ("s", "signal"): tb.Observables(None, SCORES[-1:], weight=np.array([20.0])),
        ("b", "background"): tb.Observables(
            None, simulated, weight=np.tile(BACKGROUND, 20_000) / 2e4
        ),
        ("d", "data"): tb.Observables(None, np.repeat(SCORES, counts)),
    }
    regions = unwrap(templates_of(datasets, CUTS)).for_the_fit()
    channels = prepare_channels(regions, unwrap(tb.FitModel(**model))).channels
    (note,) = about_agreement(channels, np.array(visible, bool))
    return note, [
        float(v) for v in re.findall(r"= ([\d.]+)/(\d+)", note)[0]
    ] if "χ²" in note else []


@pytest.mark.parametrize("free", [{}, {"norm": "b"}])
def test_it_is_the_deviance_of_the_visible_bins(free):
    counts = np.array([480, 330, 260, 100, 9999])
    seen, expected = counts[:4], BACKGROUND[:4]
    expected = expected * (seen.sum() / expected.sum() if free else 1)
    deviance = 2 * (seen * np.log(seen / expected) - seen + expected).sum()
    note, (chi2, ndf) = verdict(counts, free=free)
    assert (chi2, ndf) == (pytest.approx(deviance, rel=0.03, abs=0.06), 4 - len(free))
    assert note.is_warning == ("DISAGREES" in note) == (not free)


def test_an_unblinded_signal_is_no_disagreement():
    note, figures = verdict([400, 300, 200, 100, 150], visible=[1] * 5)
    assert figures == [0, 4] and not note.is_warning


def test_one_bin_and_a_free_normalisation_test_nothing():
    assert "cannot test" in verdict([1] * 5, (1, 0, 0, 0, 0), free={"norm": "b"})[0]
