"""Around the fit: preparing data and judging a model. Private: use the names in `cpd_atds`."""
