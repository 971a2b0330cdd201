data:
  train: data/train.extxyz
  validation: data/validation.extxyz
  test: data/test.extxyz
network:
  cutoff: 4.5
training:
  updates: 15000
  batch_size: 4
  learning_rate: 0.035
output: run
