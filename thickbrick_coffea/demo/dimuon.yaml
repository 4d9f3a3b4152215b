# The short example's configuration. `thickbrick-coffea init` writes one with every option.
version: 4
title: H→μμ-like search on synthetic events
fileset: datasets.json
observe: dimuon.py:observe
axis: {name: mass, label: "dimuon mass [GeV]", bins: 20, low: 110, high: 150}
luminosity: 138000
output: .
model: {background_function: 2}
accumulate: {subdivisions: 4}
train: {categories: 2}
apply: {cross_fit: true}
execution: {executor: dask, workers: 2, chunksize: 50000}
