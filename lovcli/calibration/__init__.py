"""Fitting a model's path dependence to American quotes."""
