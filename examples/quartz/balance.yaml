# Follows larger.yaml, and keeps single phonons from growing.
data:
  train: [2x2x2/train.extxyz, 3x1x3/train.extxyz, 3x3x1/train.extxyz, 3x2x2/train.extxyz]
  validation: [2x2x2/validation.extxyz, 3x2x2/validation.extxyz]
  test: data/test.extxyz
fine_tune:
  checkpoint: larger/checkpoint.pt
training:
  updates: 1500
  batch_size: 1
  learning_rate: 0.003
  balance_phonons: true
output: balanced
