"""Huang and Shen's fourth example: (-Δ)^s u = 1, s = 3/4, inside a wavy outline with two holes.

The L2 error is expected to be of first order on fixed meshes and of second order on adaptive
ones. There is no exact solution, so it is measured against the corrected scheme on a fine mesh.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

from collections.abc import Sequence

from report import panels, save
from shapes import wavy
from study import as_callable, run_study, solve_reference

import dolfinx_gofd as gofd


def main(sizes: Sequence[float] = (0.1, 0.05, 0.025, 0.0125), finest: float = 0.004) -> dict:
    """Errors and orders."""
    axes, reference = panels(1, 3), solve_reference(wavy(finest), 0.75)
    study = run_study("s = 0.75", [wavy(h) for h in sizes], 0.75, 1.0, compare=True)
    study.draw(axes[:2])
    results = study.measure("L2", lambda u: gofd.l2_error(reference, as_callable(u)), axes[2])
    save(axes, "paper_wavy.png")
    return results


if __name__ == "__main__":
    main()
