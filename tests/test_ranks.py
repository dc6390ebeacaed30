"""The whole suite again, on several ranks."""

import pytest
from launch import run_python


@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 3])
def test_suite_passes_on_several_ranks(ranks):
    # -x: after a failure on one rank the others would wait for it.
    arguments = ["-m", "pytest", "-xq", "-m", "not serial", "-p", "no:cacheprovider"]
    result = run_python(*arguments, ranks=ranks, timeout=900)
    assert result.stdout.count(" passed") == ranks
