# Local path-dependent vol: a deeper drawdown than is usual at this spot raises the variance.
model:
  kind: running_max
  running: {beta: 2}
