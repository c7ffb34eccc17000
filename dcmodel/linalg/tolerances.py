"""The shares of a number's size that are put down to rounding, wherever the question comes up."""

from dcmodel.linalg.arrays import EPSILON

LAST_DIGITS = 4 * EPSILON  # after an operation or two
SUM_ERROR = 1e-14  # after a sum of many terms, or a trip there and back
SOLVE_ERROR = 1e-12  # after a factorisation, or a long chain of operations
DATA_ERROR = 1e-9  # in numbers that a user worked out, and meant to be equal or whole
