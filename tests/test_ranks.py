"""The suite again on several ranks, without the tests that ranks cannot break."""

import pytest


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.study)])
def test_suite_passes_on_several_ranks(ranks, repeats):
    assert repeats[ranks].result() == ranks
