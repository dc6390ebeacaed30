"""Where a Lévy flight lands when it leaves the unit disc.

The chance u(x) that a 2s-stable flight from x first lands in a region E solves (-Δ)^s u = 0 in
the disc, with u = 1 on E and u = 0 on the rest of the exterior. Here E is the sector |x| > 1.5,
|θ| < π/4. From the centre, the chance to land beyond radius r is the incomplete beta function
I(1/r²; s, 1 - s), and a quarter of that falls into E.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

import numpy as np
from report import output, say
from scipy import special
from shapes import ball, p1
from study import as_callable

import dolfinx_gofd as gofd


def target(x: np.ndarray) -> np.ndarray:
    """The indicator of E, which is one half on its edges, where grid points may lie."""
    edge = np.heaviside((x[0] - abs(x[1])).round(12), 0.5)
    return edge * (np.hypot(x[0], x[1]) > 1.5)


def main(h: float = 0.025, s: float = 0.5) -> tuple[float, float]:
    """Return the computed and the exact chance from the centre."""
    op = gofd.FractionalLaplacian(p1(ball(2, h)), s)
    u = gofd.LinearProblem(op, exterior=target).solve()
    computed, exact = as_callable(u)(np.zeros((2, 1)))[0], special.betainc(s, 1 - s, 1.5**-2) / 4
    say(f"Chance from the centre: {computed:.5f}; exactly {exact:.5f}")
    gofd.plot(u, output("levy_flight.png"), title="Chance to land in the sector to the right")
    say("Wrote output/levy_flight.png")
    return computed, exact


if __name__ == "__main__":
    main()
