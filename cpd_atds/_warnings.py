"""The warnings that tell a user not to trust a result."""


class ConvergenceWarning(UserWarning):
    """An iteration did not reach what was asked of it.

    `cpd` and `jevd` give it when they stop before they meet their tolerance. `jevd` also gives it
    when it finds no simultaneously diagonalizable tuple near its input, which more iterations
    seldom cure.
    """


class DegeneracyWarning(UserWarning):
    """Some components of a CP model must not be interpreted; ``model.degenerate`` lists them.

    Either they grow and cancel one another, or they lie almost wholly where the tensor has missing
    values. The message says which, and what to try.
    """
