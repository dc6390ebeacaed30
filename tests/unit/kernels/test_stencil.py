"""The stencil of the paper's scheme."""

import numpy as np
import pytest
from scipy import fft, integrate, special
from stencil_rules import compute_stencil_filon, compute_stencil_trapezoidal

from dolfinx_gofd.kernels.fractional import kernel_constant
from dolfinx_gofd.kernels.stencil import compute_stencil, compute_stencil_1d, compute_symbol

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("s", [0.01, 0.25, 0.5, 0.75, 0.99])
def test_heat_kernel_formula_matches_the_closed_form(s):
    np.testing.assert_allclose(compute_stencil(s, (3000,)), compute_stencil_1d(s, 3000), rtol=2e-12)


def test_recurrence_matches_the_gamma_functions():
    s, p = 0.3, np.arange(60)
    closed = (-1.0) ** p * special.gamma(2 * s + 1) * special.rgamma(p + s + 1)
    np.testing.assert_allclose(compute_stencil_1d(s, 60), closed * special.rgamma(s - p + 1), 1e-12)


@pytest.mark.parametrize("p", [(0, 0), (1, 0), (2, 3)])
def test_entries_are_fourier_coefficients(p):
    def integrand(a, b):
        return (4 - 2 * np.cos(a) - 2 * np.cos(b)) ** 0.5 * np.cos(p[0] * a) * np.cos(p[1] * b)

    expected = integrate.dblquad(integrand, 0, np.pi, 0, np.pi, epsabs=1e-12)[0] / np.pi**2
    assert compute_stencil(0.5, (4, 4))[p] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("dim", "samples"), [(1, 256), (2, 128), (3, 64)])
@pytest.mark.parametrize("s", [0.2, 0.7])
def test_the_papers_rules_converge_to_it(dim, samples, s):
    shape = (3,) * dim

    def error(rule, *arguments):
        return abs(rule(s, shape, *arguments) - compute_stencil(s, shape)).max()

    coarse, fine = (error(compute_stencil_trapezoidal, m) for m in (samples, 2 * samples))
    assert np.log2(coarse / fine) == pytest.approx(dim + 2 * s, abs=0.05)
    extrapolated = error(compute_stencil_filon, 2 * samples)
    assert extrapolated < min(1e-6, error(compute_stencil_filon, 2 * samples, 1) / 100)


@pytest.mark.parametrize("dim", [2, 3])
def test_far_entries_approach_the_kernel(dim):
    far = compute_stencil(0.4, (81,) + (61,) * (dim - 1))[(80, 60, 0)[:dim]]
    assert far == pytest.approx(-kernel_constant(dim, 0.4) * 100 ** (-dim - 0.8), rel=1e-3)


@pytest.mark.parametrize("shape", [(9,), (7, 12), (5, 8, 3)])
def test_symbol_is_the_cosine_transform(shape):
    expected = fft.dctn(compute_stencil(0.95, shape), type=1)
    np.testing.assert_allclose(compute_symbol(0.95, shape, slice(1, 4)), expected[1:4], atol=1e-13)
