"""Huang and Shen's third example: u = (1 - |x|²)^s on the unit ball.

At s = 1/2 the L2 error is expected to be of nearly first order on fixed meshes, and of order
near 1 + s on adaptive ones. In 3D, "icc" is the 27-point preconditioner.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

from collections.abc import Sequence
from functools import partial

from report import panels, save
from shapes import ball
from study import draw_cg_histories, run_study

import dolfinx_gofd as gofd


def main(sizes: Sequence[float] = (0.3, 0.2, 0.1, 0.055)) -> dict:
    """Errors and orders, and CG iterations by s on the finest mesh."""
    axes, meshes, exact = panels(1, 5), [ball(3, h) for h in sizes], gofd.BallSolution(3, 0.5)
    study = run_study("s = 0.5", meshes, 0.5, exact.f)
    study.draw(axes[:2], level=len(sizes) // 2)
    results = study.measure("L2", partial(gofd.l2_error, exact=exact.u), axes[2])
    for ax, s in zip(axes[3:], (0.5, 0.9), strict=True):
        results[s] = draw_cg_histories(meshes[-1], gofd.BallSolution(3, s), ax)
    save(axes, "paper_ball.png")
    return results


if __name__ == "__main__":
    main()
