"""Tables of any origin: text, workbooks and data frames become a `Table`, then trajectories."""
