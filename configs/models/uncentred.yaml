# The paper's model for dividend payers: no projection, and local vol and sensitivity both learned
# from American calls and puts. Its European prices are its own, not the surface's.
model:
  kind: uncentred
