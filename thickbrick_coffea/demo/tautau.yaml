# The demo's configuration. `thickbrick-coffea init` writes one with every option.
version: 4
title: H→ττ-like search on synthetic events
fileset: datasets.json
observe: tautau.py:observe
axis: {name: mass, label: "visible mass [GeV]", bins: 12, low: 40, high: 160}
control_regions:
  top_region: {axis: {name: mass, label: "visible mass [GeV]", edges: [40, 80, 120, 160, 240]}}
luminosity: {2017: 41500, 2018: 59800}
model:
  rates:
    lumi_2017: {"*@2017": 1.023}
    lumi_2018: {"*@2018": 1.025}
    Ztautau_xsec: {Ztautau: 1.02}
    higgs_xsec: {ggH: [0.93, 1.05], VBF: 1.02}
  free: {top_norm: top}
  smooth: ["*_scale"]
  show_data: [top_region, {region: SR, category: 0}]
output: .
accumulate: {variations: true}
train: {categories: 4, rebin: true}
apply: {cross_fit: true}
report:
  label: Demo Simulation
  energy: 13
  labels: {Ztautau: 'Z → ττ', top: top quarks}
execution: {executor: dask, workers: 2, chunksize: 100000}
