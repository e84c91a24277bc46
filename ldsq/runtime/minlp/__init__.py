"""Runs MINLP solvers, each in a process of its own, and checks what they return."""
