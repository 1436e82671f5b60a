"""The stages of a CP decomposition. Private: use the names in `cpd_atds`."""
