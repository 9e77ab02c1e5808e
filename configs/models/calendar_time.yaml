# The network on calendar time, which never forgets, with hat functions in place of corridors.
model:
  kappa: 0
  partition: hat
