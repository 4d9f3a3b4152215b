"""Guesses from names."""

import pytest

import thickbrick_coffea as tb
from thickbrick_coffea.samples.naming import role_by_name

NAMES = {
    "data": ["higgs_data", "hzzData", "data18_13TeV", "SingleMuon_Run2018A", "periodB", "DATA"],
    "signal": ["sig_m300", "GluGluHToZZ", "VBFHToGG", "ttH", "ZH125", "Zprime_2TeV", "ggH_ZZ"],
    "background": ["higgs_bkg", "TTbar", "DYJetsToLL", "single_top", "QCD_HT100to200", "VBF_WW"],
    None: ["design", "metadata", "photon", "data_driven", "signal_data", "EGamma", "no_higgs"],
}


@pytest.mark.parametrize("role", NAMES)
def test_roles_follow_whole_words(role):
    assert {name: role_by_name(name) for name in NAMES[role]} == dict.fromkeys(NAMES[role], role)


@pytest.mark.parametrize("pattern", ["*", "higgs*"])
def test_a_pattern_does_not_unblind_in_silence(pattern):
    fileset = {"higgs_data": ["a.root"]}
    with pytest.warns(tb.AnalysisWarning, match="NOT BLIND"):
        tb.load_fileset(fileset, roles={pattern: "signal"})
    named = tb.load_fileset(fileset, roles={pattern: "background", "higgs_data": "signal"})
    assert named["higgs_data"]["metadata"]["role"] == "signal"
