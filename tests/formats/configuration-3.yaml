version: 3
fileset: [events.parquet]
observe:
  x: mll
  score: bdt
  weight: weight
  region: region
  variations:
    jesUp: {x: jesUp.mll, score: jesUp.bdt, region: jesUp.region}
    isrUp: {weight: [weight, isrUp.factor]}
axis: {name: mll, edges: [12, 35, 55, 90, 192]}
signal_regions:
  0j:
  1j: {categories: auto, values: [1j_ee, 1j_mumu], mask: passed}
  vbf:
    categories: 2
    x: mjj
    axis: {name: mjj, bins: 4, low: 500, high: 2500}
    score: {VBF: nn_vbf, top: nn_top}
    years: [2018]
    variations:
      jesUp: {x: jesUp.mjj, score: {VBF: jesUp.nn_vbf, top: jesUp.nn_top}}
control_regions:
  top: {axis: null}
  DY: {values: 4}
train:
  categories: 3
  min_events: {top: 10, "DY*": 20}
  regions: [{region: 0j, where: {mll: [90, 192]}, categories: 1}]
cuts: recommended
