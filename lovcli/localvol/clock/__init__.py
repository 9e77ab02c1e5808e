"""Variance time: the clock that weights closed days and earnings, and its fit."""
