# An occupied SDE, Guyon's toy model: vol = -alpha/beta + gamma * (spot / moving average)^-beta,
# which is 30% here when the spot is on its average. It ignores the surface and fits no quotes.
model:
  kind: guyon
  kappa: 12
  corridors: 127
  partition: hat
  guyon: {alpha: 2.1, beta: 1.2, gamma: 2.05}
