"""Pure functions from a `Problem` to the form that a method solves."""
