"""Lower bounds over all partitions for the centroid family."""
