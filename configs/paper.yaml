# The paper's settings. Expect a slow run and a poor fit, whose prices carry the noise of plain Monte
# Carlo: docs/performance.md has the figures, and docs/method.md says why the defaults differ.
market:
  carry: fixed
  rate: 0.037 # the paper's Treasury rate: give --rate for another day
filters:
  max_spread: 0.25
  monthly_only: true
  max_days: 185 # the front six monthly expiries
localvol:
  fit_to: calls
model:
  kappa: 12
  corridors: 63
  corridor_reach: 2
  sensitivity:
    kind: neural
    form: additive # with a softplus output
simulation:
  steps_per_year: 252
  coarsen_after: null
  bandwidth: 1.5
  bandwidth_min_years: 0.25
calibration:
  always_train: true
  objective: paper
  method: plain
  learning_rate: 0.001
  steps_per_epoch: 1
  initial_paths: 512 # 2^8 antithetic pairs
  grow_after: 1000
  final_paths: 8192 # 2^12 pairs
  patience: 20
  max_epochs: 1100
pricing:
  method: plain
  paths: 8192
