"""The suite again on several ranks, without the tests that ranks cannot break."""

import pytest
from launch import run_tests


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 3])
def test_suite_passes_on_several_ranks(ranks):
    run_tests(ranks)
