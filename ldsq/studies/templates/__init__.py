"""Starter problem files, and the choice among them."""
