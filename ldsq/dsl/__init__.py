"""Text to syntax tree to a checked, frozen `Problem`."""
