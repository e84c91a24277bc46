"""Readers from files and arrays to `Trajectories`."""
