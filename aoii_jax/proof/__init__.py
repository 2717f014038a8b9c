"""Prove Condition 1 for every p in (0, 1/2], or find where it fails, in exact arithmetic.

For a law with rational probabilities each side of the condition is a ratio of polynomials in p.
The real roots of their differences cut (0, 1/2] into pieces, and one exact sign settles each piece.
This needs python-flint, which is the extra [proof].
"""

try:
    import flint  # noqa: F401
except ModuleNotFoundError:
    raise ModuleNotFoundError(
        "proofs need python-flint: install the extra, as in pip install '.[proof]'"
    ) from None

from aoii_jax.proof._condition import Proof, prove
from aoii_jax.proof._laws import (
    MAX_DIGITS,
    MAX_T_MAX,
    RationalLaw,
    from_pmf,
    geometric,
    two_point,
    zipf,
)

__all__ = [
    "MAX_DIGITS",
    "MAX_T_MAX",
    "Proof",
    "RationalLaw",
    "from_pmf",
    "geometric",
    "prove",
    "two_point",
    "zipf",
]
