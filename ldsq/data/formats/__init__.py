"""File formats that are not tables: each reader turns one file into `Trajectories`."""
