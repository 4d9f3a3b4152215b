version: 1
title: Event categories
fileset: datasets.json
treename: Events
roles:
  "ttH*": signal
  "*": background
metadata:
  "ttH*": {xsec: 0.5}
observe:
  x: mass
  score: bdt
  weight: weight
  mask: [passed_trigger]
  event_id: event
  variations:
    pileupUp: {weight: weight_pileup_up}
events_schema: NanoAODSchema
axis: {name: mass, label: "mass [GeV]", bins: 20, low: 110, high: 150}
luminosity: 138000
generator_weight: genWeight
sentinels: [-999]
output: results
accumulate:
  folds: 5
  score_range: auto
  subdivisions: 1
train:
  categories: auto
  reject: false
  distance: kl
  method: auto
  min_background: 0
  max_mc_uncertainty: 0.3
  signal_strength: 1
  smooth: false
apply:
  cross_fit: false
  events: {format: parquet, columns: [n_jets]}
export: [pyhf, combine, cabinetry, correctionlib]
execution:
  executor: futures
  workers: 2
  scheduler: tls://localhost:8786
  chunksize: 100000
  skip_bad_files: false
  checkpoints: checkpoints
  ship: [model.onnx]
