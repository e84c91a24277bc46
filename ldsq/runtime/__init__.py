"""Runs compiled problems and has the evaluator referee the outcome."""
