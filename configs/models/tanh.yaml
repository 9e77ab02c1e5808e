# LOV with the paper's tanh sensitivity, held at these values. A positive amplitude strengthens the
# leverage effect. Remove `learn` to let calibrate fit the amplitude and the steepness.
model:
  sensitivity: {kind: tanh, amplitude: 0.25, steepness: 10, learn: false}
