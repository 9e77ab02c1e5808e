# Local stochastic vol, held to the same smiles by the same particle projection.
model:
  kind: lsv
  lsv: {vol_of_vol: 1.0, mean_reversion: 4.0, correlation: -0.6}
