# One-factor LOV: time spent within 10% of today's spot lowers the variance. The amplitude is where
# calibrate starts from.
model:
  sensitivity: {kind: one_factor, amplitude: -0.25, lower: 0.9, upper: 1.1}
