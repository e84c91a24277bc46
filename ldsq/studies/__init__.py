"""Sweeps over variants of a problem, baselines, and problem templates."""
