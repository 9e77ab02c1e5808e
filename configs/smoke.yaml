# Every step in a few seconds, for CI. The prices are noisier, and the network barely trains.
filters:
  max_days: 100
localvol:
  attribution: false
simulation:
  steps_per_year: 52
calibration:
  always_train: true
  initial_paths: 256
  final_paths: 512
  grow_after: 1
  max_epochs: 2
  steps_per_epoch: 20
pricing:
  paths: 1024
