"""Readers and writers. Private: use the names in `cpd_atds`."""
