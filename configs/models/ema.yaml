# EMA LOV: the variance rises by `amplitude` times the surprise in the moving average of log-spot.
# The amplitude is where calibrate starts from.
model:
  sensitivity: {kind: ema, amplitude: 0.25}
