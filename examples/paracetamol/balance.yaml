# Follows train.yaml, and keeps the stiff bonds from heating or cooling.
data:
  train: chains/train.extxyz
  validation: data/validation.extxyz
  test: data/test.extxyz
fine_tune:
  checkpoint: run/checkpoint.pt
training:
  updates: 4000
  batch_size: 20
  learning_rate: 0.0015
  carry_errors: true
  balance_bonds: true
output: balanced
