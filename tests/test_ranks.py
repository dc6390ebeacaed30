"""The suite again on several ranks, without the tests that ranks cannot break."""

import pytest


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (2, "last"),
        pytest.param(2, "others", marks=pytest.mark.study),
        # Ranks that outnumber the cores are slow, and the other cases have run on two.
        pytest.param(3, "last", marks=pytest.mark.study),
    ],
)
def test_suite_passes_on_several_ranks(ranks, cases, repeats):
    assert repeats[ranks, cases].result() == ranks
