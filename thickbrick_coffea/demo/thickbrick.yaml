# The demo's configuration. `thickbrick-coffea init` writes one with every option.
version: 1
title: H→μμ-like search on synthetic events
fileset: datasets.json
observe: dimuon.py:observe
axis: {name: mass, label: "dimuon mass [GeV]", bins: 20, low: 110, high: 150}
luminosity: 138000
output: .
train: {categories: 2}
apply: {cross_fit: true}
execution: {executor: dask, workers: 2, chunksize: 50000}
