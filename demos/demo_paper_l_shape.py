"""Huang and Shen's fifth example: (-Δ)^s u = 1, s = 1/2, on an L-shaped domain.

The L2 error is expected to be of first order on fixed meshes and of second order on adaptive
ones. It is measured against the corrected scheme on a fine mesh. At s = 1/4 and 3/4 the results
are also compared with values extrapolated from P1 finite elements.

To run it in another folder, copy report.py, shapes.py and study.py along.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from report import panels, save, say
from shapes import l_shape
from study import as_callable, run_study, solve_reference, value_at

import dolfinx_gofd as gofd

# By s: the integral of u, and u at (-0.5, 0.5), to about 4e-6.
KNOWN = {0.25: (1.884460, 0.763669), 0.75: (0.492814, 0.268212)}


def main(sizes: Sequence[float] = (0.1, 0.05, 0.025, 0.0125), finest: float = 0.004) -> dict:
    """Errors and orders, and by s and kind of mesh the relative errors in the known values."""
    axes, meshes = panels(1, 3), [l_shape(h) for h in sizes]
    reference = solve_reference(l_shape(finest), 0.5)
    study = run_study("s = 0.5", meshes, 0.5, 1.0, compare=True)
    study.draw(axes[:2])
    results = study.measure("L2", lambda u: gofd.l2_error(reference, as_callable(u)), axes[2])
    save(axes, "paper_l_shape.png")

    for s, known in KNOWN.items():
        fields = {kind: u for kind, (u,) in run_study("", meshes[-1:], s, 1.0).solutions.items()}
        fields["corrected"] = solve_reference(meshes[-1], s)
        for kind, field in fields.items():
            values = (
                gofd.assemble(field * ufl.dx).real,
                value_at(field, (-0.5, 0.5)),
            )
            results[s, kind] = errors = np.divide(values, known) - 1
            say(f"s = {s}, {kind}: integral off by {errors[0]:.1e}, point value by {errors[1]:.1e}")
    return results


if __name__ == "__main__":
    main()
