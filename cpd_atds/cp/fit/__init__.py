"""The fit: the problem, its solvers, the race between starts, and soundness. Private."""
