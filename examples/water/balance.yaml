# Follows train.yaml, and keeps the O-H stretch from heating.
data:
  train: chains/train.extxyz
  validation: data/validation.extxyz
  test: data/test.extxyz
  balance: at300/train.extxyz
fine_tune:
  checkpoint: run/checkpoint.pt
training:
  updates: 3000
  batch_size: 3
  learning_rate: 0.004
  carry_errors: true
  balance_bonds: true
output: balanced
