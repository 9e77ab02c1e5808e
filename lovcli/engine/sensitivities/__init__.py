"""Sensitivities ℓ(t, X, x): how time spent at the level x moves the variance at the spot X.

Each is a torch module called as `module(t, log_spot, log_level)`, with years and logs relative to
today's spot. The three arguments vary along the first, second and last of three axes and broadcast.
"""
