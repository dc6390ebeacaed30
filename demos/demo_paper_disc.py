"""Huang and Shen's second example: u = (1 - |x|²)^s P_k(2 |x|² - 1) on the unit disc.

At s = 1/2 the L2 error is expected to be of first order on fixed meshes and of second order on
adaptive ones. The sparse preconditioners help more as s nears 1.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

from collections.abc import Sequence
from functools import partial

from report import panels, save
from shapes import ball
from study import draw_cg_histories, run_study

import dolfinx_gofd as gofd


def main(sizes: Sequence[float] = (0.1, 0.05, 0.025, 0.0164)) -> dict:
    """Errors and orders by k, and CG iterations by k and s on the finest mesh."""
    axes, results, meshes = panels(2, 5), {}, [ball(2, h) for h in sizes]
    for row, k in zip(axes, (0, 5), strict=True):
        exact = gofd.BallSolution(2, 0.5, k)
        study = run_study(f"k = {k}", meshes, 0.5, exact.f)
        study.draw(row[:2])
        results[k] = study.measure("L2", partial(gofd.l2_error, exact=exact.u), row[2])
        for ax, s in zip(row[3:], (0.5, 0.9), strict=True):
            results[k, s] = draw_cg_histories(meshes[-1], gofd.BallSolution(2, s, k), ax)
    save(axes, "paper_disc.png")
    return results


if __name__ == "__main__":
    main()
