version: 2
fileset: [events.parquet]
observe:
  x: mass
  score: {ggH: nn_ggh, VBF: nn_vbf, DY: nn_dy}
  weight: weight
  process: sample
  signals: ["ggH*", VBF]
axis: {name: mass, bins: 20, low: 110, high: 150}
signal_region: dimuon
control_regions:
  top_region: {axis: {name: met, edges: [50, 100, 300]}, x: met, mask: has_b_jet}
luminosity: {2017: 41500, 2018: 59800}
accumulate: {variations: true, kept_megabytes: 8}
model:
  rates: {lumi: {"*": 1.016}, top_xsec: {top: [0.94, 1.06]}}
  free: {norm_dy: [DY]}
  signals: {mu_ggH: ["ggH*"], mu_VBF: [VBF]}
  show_data: [top_region, {mass: [110, 120]}]
train: {categories: 4, rebin: true}
report: {label: Simulation, energy: 13}
