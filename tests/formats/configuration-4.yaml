version: 4
fileset: [events.parquet]
observe:
  features: [mt, met]
  weight: weight
  region: region
  variations:
    jesUp: {features: {met: jesUp.met}}
axis: null
signal_regions:
  0j:
  2j: {score: bdt, features: [mjj], variations: {jesUp: {features: {mjj: jesUp.mjj}}}}
train: {categories: auto, mismodelling: 0.05}
