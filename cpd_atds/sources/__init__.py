"""Access to a tensor's entries, in memory, on disk or on a cluster. Private."""
