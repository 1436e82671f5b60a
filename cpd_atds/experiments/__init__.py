"""Seeded problems with known answers."""

from ._problems import CPProblem, JEVDProblem, cp_problem, jevd_problem

__all__ = ["CPProblem", "JEVDProblem", "cp_problem", "jevd_problem"]
