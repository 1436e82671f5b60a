"""One start to one fit: the problem, its losses and constraints, and the two solvers."""
