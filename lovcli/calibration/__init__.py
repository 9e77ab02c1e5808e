"""Fitting a model's path dependence to its targets."""
