# Relative paths start at this file's folder. Commented values are defaults or examples.
version: 4
title: Event categories

# JSON or YAML, in coffea's, PocketCoffea's or the Analysis Grand Challenge's form.
fileset: datasets.json
# treename: Events
# roles:                     # by name, process or pattern; "*" is for those with no role
#   "ttH*": signal
#   "*": background
# metadata:
#   "ttH*": {xsec: 0.5}      # in pb

# For flat ntuples, name the columns...
observe:
  x: mass
  score: bdt                 # or several outputs: {ggH: nn_ggh, VBF: nn_vbf, DY: nn_dy}
  # features: [mt, met]      # columns from which a score is learned for the fit
  weight: weight             # a list multiplies
  # mask: [passed_trigger]
  # region: region           # a column that names each event's region
  # event_id: event
  # process: sample          # a column that names each event's process
  # label: is_signal         # or else signals: ["ggH*"], for files that hold both
  # eft: {column: EFTfitCoefficients, coefficients: [ctG, ctW]}
  # variations:              # a dataset that lacks the columns of one keeps its nominal yield
  #   pileupUp: {weight: weight_pileup_up}
  #   jesUp: {x: mass_jesUp, score: bdt_jesUp, region: region_jesUp}
# ...or else name a function: "analysis.py:observe" or "package.module:observe".
# events_schema: NanoAODSchema   # the default for a function; BaseSchema for columns

# The fitted variable: bins, low and high; or edges; or categories. A list gives several axes.
axis: {name: mass, label: "mass [GeV]", bins: 20, low: 110, high: 150}

# What a region gives replaces the same key of observe, the axis, or train.categories.
# signal_regions:
#   no_jets: {categories: 3}                       # the events whose observe.region is no_jets
#   jets: {values: [1j, 2j], score: bdt_jets, years: [2018]}
# control_regions:
#   top_region: {axis: {name: met, edges: [50, 100, 300]}, x: met, mask: has_b_jet}

# luminosity: 138000         # in 1/pb, for datasets with an xsec; or {2017: 41500, 2018: 59800}
# generator_weight: genWeight   # a dataset's metadata may name its own, or null
# sentinels: [-999]          # values of x or the score that mean "missing"
output: results

accumulate:
  folds: 5
  variations: true           # keeps them, so that training knows of the systematics
  # score_range: auto        # or logit, or [low, high]
  # subdivisions: 1          # 4 or more for smooth thresholds

# The fit that you will run. Training, its figures, the exports and the report all read it.
model:
  variations: true           # each is a nuisance parameter; or list those that count
  # rates: {lumi: {"*": 1.016}, top_xsec: {top: [0.94, 1.06]}}   # log-normal, by process
  # free: {norm_dy: [drell_yan]}
  # hypotheses: {m300: [zprime_300], m500: [zprime_500]}   # tested one at a time; or else
  # signals: {mu_ggH: [ggH], mu_VBF: [VBF]}                # measured together
  # measure: [ctG, ctW]      # or {mH: {124.5: mHDown, 125: nominal, 125.5: mHUp}}
  # show_data: [top_region, {mass: [110, 120]}]

train:
  categories: auto           # or a number
  reject: false
  # distance: kl
  # method: auto             # exact, lloyd, flat, constant_efficiency, flat_signal, transfo_d
  # min_background: 0
  # max_mc_uncertainty: 0.3
  # mismodelling: 0.02       # the tilt in each feature that a learned score is to withstand
  # min_events: {top: 10}    # effective simulated events of a background in each cell
  # signal_strength: 1       # or discovery, or limit
  # smooth: false
  rebin: true                # chooses each category's bins; the axis is the finest allowed

cuts: recommended            # which are applied: recommended, learned or flat

apply:
  # cross_fit: true          # frees the templates of the overtraining bias; the default with features
  # events: {format: parquet, columns: [n_jets]}

export: [pyhf, combine, cabinetry, correctionlib]  # and uhi, for the plain histograms

report:
  # label: CMS Simulation    # on each plot
  # energy: 13.6             # in TeV
  # labels: {drell_yan: 'Z/$\gamma^*$', hypothesis: "mass [GeV]"}
execution:
  executor: futures          # iterative, futures or dask
  workers: 2
  # scheduler: tls://localhost:8786
  # chunksize: 100000
  # skip_bad_files: false
  # checkpoints: checkpoints # a folder or URL that all workers reach
  # ship: [model.onnx]       # further files for a scheduler's workers
