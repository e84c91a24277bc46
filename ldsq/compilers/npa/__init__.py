"""From a problem to a program over operators, and to its semidefinite relaxations."""
