"""The algebraic start: compress, whiten, diagonalize, recover. Private."""
