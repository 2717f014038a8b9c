from fractions import Fraction

import precise
import pytest
from flint import fmpz_poly
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import REFERENCE

from aoii_jax import proof
from aoii_jax.proof._roots import sign_chart


def test_the_two_point_law_first_fails_at_18(aoii):
    command = "prove --json --law two-point --weight 0.5 --t-max"
    assert aoii(command, 17).json()["failing_intervals"] == []
    case = REFERENCE["failing_interval"]
    assert_allclose(
        aoii(command, 18).json()["failing_intervals"], [[case["p_from"], case["p_to"]]], rtol=1e-15
    )


def test_the_papers_laws_hold_for_every_p(aoii):
    found = aoii("prove --json").json()
    assert [found[x] for x in ("laws", "holds", "identically_zero", "rounded")] == [
        868,
        868,
        14,
        210,
    ]


@given(
    st.lists(st.sampled_from([0] * 12 + [1, 5]), max_size=30), st.integers(1, 9), st.integers(0, 9)
)
def test_the_intervals_have_the_margins_signs(middle, first, lost):
    weights = [first, *middle, 3, lost]
    found = proof.prove(
        proof.from_pmf(*(lambda *x: (x[:-1], x[-1]))(*(Fraction(w, sum(weights)) for w in weights)))
    )
    ends = [
        x * k
        for interval in found.failing_intervals
        for x in interval
        for k in (1 - 1e-13, 1 + 1e-13)
    ]
    for p in [x for x in ends if x < 0.5] + [k / 41 for k in range(1, 21)]:
        margin = precise.System(p, *precise.normalised(weights[:-1], lost)).margin()
        assert (margin < 0) == any(low < p < high for low, high in found.failing_intervals)


def test_roots_that_touch_cross_and_coincide():
    x = fmpz_poly([0, 1])

    def chart(*polynomials):
        intervals, touches = sign_chart(polynomials)
        return [tuple(round(float(y), 12) for y in pair) for pair in intervals], [
            round(float(y), 12) for y in touches
        ]

    assert chart((5 * x - 1) ** 2 * (2 * x - 1) ** 4 * x * (1 - x)) == ([], [0.2, 0.5])
    assert chart(-((5 * x - 1) ** 2)) == ([(0, 0.2), (0.2, 1)], [])
    assert chart((5 * x - 1) * (5 * x - 3), (5 * x - 2) * (5 * x - 4)) == ([(0.2, 0.8)], [])
    assert chart((5 * x - 1) * (2 * x - 1), (2 * x - 1) * (4 * x - 3)) == (
        [(0.2, 0.5), (0.5, 0.75)],
        [],
    )
    assert chart((10**11 * (5 * x - 1)) ** 2 - 25) == ([(0.19999999999, 0.20000000001)], [])


@pytest.mark.parametrize(
    "law",
    [proof.geometric(0, 4, "discard"), proof.geometric(1, 4), proof.two_point(0.3, 1, "discard")],
)
def test_a_margin_that_is_identically_zero(law):
    assert proof.prove(law)[:4] == (True, [], [], True)


def test_decimals_are_exact_and_rounding_is_declared(aoii):
    assert proof.geometric(0.1, 2).pmf == (Fraction(1, 10), Fraction(9, 10))
    assert proof.zipf("2", 2) == ((Fraction(4, 5), Fraction(1, 5)), 0, None)
    assert aoii("prove --json --pmf 1/3,0,2/3").json()["law"]["pmf"] == ["1/3", "0", "2/3"]
    found = aoii("prove --json --law zipf --a 0.5 --t-max 2").json()
    first, second = map(Fraction, found["law"]["pmf"])
    assert abs((first / second) ** 2 - 2) < 1e-29 and "30 significant digits" in found["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--law zipf --a 1 --t-max 100000", "t_max at most 500"),
        ("--law zipf --a 1e9 --t-max 5", "1,000 digits"),
        ("--law geometric --p-s 1e-300 --t-max 400", "1,000 digits"),
    ],
)
def test_a_law_too_large_is_refused(aoii, options, message):
    run = aoii(f"prove {options}")
    assert run.status == 2 and message in run.err
