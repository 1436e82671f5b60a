"""Judging a model. Private: use the names in `cpd_atds`."""
