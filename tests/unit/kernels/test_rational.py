"""The rational approximation of a power."""

import numpy as np
import pytest

from dolfinx_gofd.kernels.rational import approximate_power


@pytest.mark.serial
def test_the_rational_approximation_keeps_its_tolerance():
    random = np.random.default_rng(0)
    for s, lower, ratio in zip(
        random.random(40), *10 ** random.uniform(0, 24, (2, 40)), strict=True
    ):
        poles, weights = approximate_power(s, lower, lower * ratio, 1e-10)
        x = np.geomspace(lower, lower * ratio, 500)
        errors = (weights / (x[:, None] + poles)).sum(axis=1) * x ** (1 - s) - 1
        assert abs(errors).max() < 2e-10
        assert min(*poles, *weights) > 0
