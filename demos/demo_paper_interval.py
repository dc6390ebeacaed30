"""Huang and Shen's first example: u = (1 - x²)^s on the interval (-1, 1).

On uniform meshes the error is expected to fall with order min(1, s + 1/2) in L2 and s in the
maximum norm; on adaptive ones with orders 2 and s + 1/2.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

from collections.abc import Sequence
from functools import partial

from report import panels, save
from shapes import ball
from study import run_study

import dolfinx_gofd as gofd


def main(cells: Sequence[int] = (25, 50, 100, 200, 400)) -> dict:
    """Errors and orders by s and norm."""
    axes, results = panels(3, 4), {}
    for column, s in zip(axes.T, (0.25, 0.5, 0.75, 0.95), strict=True):
        exact = gofd.BallSolution(1, s)
        study = run_study(f"s = {s}", [ball(1, 2 / n) for n in cells], s, exact.f)
        study.draw(column[:2], level=0)
        for name, norm in (("L2", gofd.l2_error), ("max", gofd.max_error)):
            results[s, name] = study.measure(name, partial(norm, exact=exact.u), column[2])
    save(axes, "paper_interval.png")
    return results


if __name__ == "__main__":
    main()
