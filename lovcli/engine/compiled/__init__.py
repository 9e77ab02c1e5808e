"""Loops that numba compiles, for repricing on the CPU. Torch defines what each of them computes.

Numba takes half a second to load, so import these modules only where paths are about to be run.
"""
