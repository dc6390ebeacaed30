"""Half of the suite on the other core, and all of it again on several ranks."""

import pytest


@pytest.mark.serial
@pytest.mark.parametrize(
    ("ranks", "cases"),
    [
        (1, "others"),
        (2, "core"),
        pytest.param(2, "last,others", marks=pytest.mark.study),
        # Ranks that outnumber the cores are slow, and the other cases have run on two.
        pytest.param(3, "core,last", marks=pytest.mark.study),
    ],
)
def test_suite_passes_on_several_ranks(ranks, cases, repeats):
    assert repeats[ranks, cases].result() == ranks
