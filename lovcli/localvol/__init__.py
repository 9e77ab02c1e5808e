"""Dupire's local volatility: Black-Scholes, the surface, its PDEs and its fit."""
