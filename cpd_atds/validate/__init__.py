"""Ranks, halves, folds and resamples: each refits parts of the data. Private."""
