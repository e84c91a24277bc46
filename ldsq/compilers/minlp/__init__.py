"""From a problem to a Pyomo MINLP, and from there to solver files."""
