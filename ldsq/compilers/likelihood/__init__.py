"""Reads a `maximize likelihood` problem as a mixture of linear dynamical systems."""
