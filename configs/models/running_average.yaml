# Local path-dependent vol: a higher average than is usual at this spot raises the variance.
model:
  kind: running_average
  running: {beta: 2}
