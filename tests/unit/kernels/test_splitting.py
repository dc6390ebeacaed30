"""Ewald's splitting of the symbol, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import integrate, special

from dolfinx_gofd.kernels.bands import RATIO, Band, split_kernel
from dolfinx_gofd.kernels.ewald import EwaldParameters
from dolfinx_gofd.kernels.fractional import Kernel


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.1, 0.9])
@pytest.mark.parametrize(
    ("dim", "balance", "tolerance"),
    [
        (1, EwaldParameters(), 1e-6),
        (2, EwaldParameters(), 1e-5),
        (2, EwaldParameters(0.9), 1e-5),
        (3, EwaldParameters(), 1e-3),
        (3, EwaldParameters(0.5), 1e-3),
    ],
)
def test_a_band_is_the_difference_of_two_near_parts(dim, balance, tolerance, s):
    fine, coarse = (split_kernel(Kernel(s), dim, h, 100, balance) for h in (1, RATIO))
    xi = 2 * np.pi * np.fft.rfftfreq(200)[1:40]
    found = Band(fine, coarse, 6).spectrum([200] * dim)[(0,) * (dim - 1)]
    near = [
        x.unit * (y := (xi * x.spacing) ** 2) * (np.exp(-np.outer(y, g.times)) @ g.weights)
        for x, g in ((coarse, coarse.splitting.near), (fine, fine.splitting.near))
    ]
    error = found[1:40] * np.sinc(xi / 2 / np.pi) ** 12 - (near[0] - near[1])
    assert abs(found[0]) < 1e-13 and (abs(error) < tolerance * xi ** (2 * s)).all()


BALANCES = pytest.mark.parametrize(
    "balance", [EwaldParameters(0.9, 32), EwaldParameters(0.5, 12), EwaldParameters()]
)


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.02, 0.5, 0.98])
@BALANCES
def test_the_two_parts_add_up_to_the_symbol(s, balance):
    splitting, squares = Kernel(s).split(1, 1e4, balance), np.geomspace(1e-6, 0.01, 9)
    far = squares * (np.exp(-np.outer(squares, splitting.far.times)) @ splitting.far.weights)
    np.testing.assert_allclose(far + splitting.diffusivity * squares, squares**s, rtol=1e-6)


@pytest.mark.serial
@pytest.mark.parametrize("order", [4, 6])
def test_far_stencil_holds_the_fourier_coefficients(order):
    splitting = Kernel(0.6).split(2, 100, EwaldParameters())
    t, w = special.roots_sh_legendre(300)
    xi, w = np.pi * t**2, 2 * t * w
    squares = np.add.outer(xi**2, xi**2)
    symbol = sum(
        c * squares * np.exp(-time * squares)
        for time, c in zip(splitting.far.times, splitting.far.weights, strict=True)
    )
    waves = np.cos(np.outer(range(30), xi)) * w * np.sinc(xi / (2 * np.pi)) ** (-2 * order)
    np.testing.assert_allclose(
        splitting.stencil(order, (30, 30)), waves @ symbol @ waves.T, atol=2e-7
    )


@pytest.mark.serial
@pytest.mark.parametrize("s", [0.1, 0.75])
@BALANCES
def test_layer_holds_the_near_sums(s, balance):
    first = balance.first_time
    times = first * np.exp(-0.4 * np.arange(1, 400))
    weights = 0.4 * times ** (1 - s) / special.gamma(1 - s)
    times, weights = np.append(times, first), np.append(weights, -weights @ times / first)

    def smoothed(z, t):
        """(1 + t ∂²) exp(t ∂²) z₊^s, as an integral against the heat kernel."""

        def integrand(y):
            return (z - 2 * t**0.5 * y) ** s * (0.5 + y**2) * np.exp(-(y**2)) / np.pi**0.5

        return integrate.quad(integrand, -8, min(z / (2 * t**0.5), 8))[0]

    for z in (0.3, 2.0, balance.depth / 2 - 1):
        R = weights @ [smoothed(z, t) for t in times]
        assert Kernel(s).layer(Kernel(s).split(1, 9, balance), np.array([z]))[0] == pytest.approx(
            R / z**s, rel=1e-6
        )
