# Follows train.yaml, and lessens the energy that a step adds to the O-H stretch.
data:
  train: [data/train.extxyz, hot/train.extxyz]
  validation: data/validation.extxyz
  test: data/test.extxyz
fine_tune:
  checkpoint: run/checkpoint.pt
training:
  updates: 1200
  batch_size: 4
  learning_rate: 0.002
  balance_bonds: true
output: balanced
