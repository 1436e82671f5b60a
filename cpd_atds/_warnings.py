"""The warnings that tell a user not to trust a result."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DegeneracyWarning(UserWarning):
    """Components of a CP model grow without bound and cancel one another."""
