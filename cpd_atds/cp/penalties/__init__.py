"""The penalties. Each is a subclass of `Penalty` in a file of its own, and a row here."""

from ..solve._penalty import Penalty
from ._ridge import Ridge

PENALTIES: dict[str, type[Penalty]] = {each.name: each for each in (Ridge,)}
