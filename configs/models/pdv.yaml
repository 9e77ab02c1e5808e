# Trends and variance masses at two speeds, held to the smiles by a ratio. With --history,
# --vix-options or --quotes this model is chosen and fitted; here it keeps the values given.
model:
  kind: pdv
  pdv: {fast_trend: -1.0, fast_mass: 0.5, slow_mass: 0.4, learn: false}
