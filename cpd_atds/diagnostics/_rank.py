"""The address that a pickled `RankSelection` of release 0.1.0 names."""

from ..analysis._rank import RankRow, RankSelection

__all__ = ["RankRow", "RankSelection"]
