"""The benchmarks: ``./run benchmarks/run.py [NAME ...]``. Run them on an idle machine."""

import argparse
import itertools
import tempfile

from harness import OUTPUT, compare_solves, on_ball, run_case, script_seconds
from matplotlib.figure import Figure

ORDERS = [0.1, 0.5, 0.75, 0.95]
# Mesh sizes for about 3k, 20k, 200k and 2M triangles, and 3k, 10k, 100k and 1M tetrahedra.
SIZES = {2: (0.05, 0.019, 0.006, 0.0019), 3: (0.19, 0.125, 0.0578, 0.0266)}
DISC_150K, BALL_117K = {"dim": 2, "h": 0.00695}, {"dim": 3, "h": 0.055}
# The dimension, mesh size, degree and k of the cases of `precision`.
PRECISE = [(2, 0.4, 2, 0), (2, 0.05, 2, 0), (2, 0.025, 3, 0), (2, 0.04, 3, 2)]
PRECISE += [(3, 0.15, 2, 0), (3, 0.25, 3, 1)]
SCHEMES, NAMES = ("linear", "galerkin", "corrected"), {2: "disc", 3: "ball"}
METHODS = {"linear": {}, "adaptive": {"adaptive": True, "repeats": 1}} | {
    f"corrected, P{degree}": {"scheme": "corrected", "degree": degree} for degree in (1, 2, 3)
}
# By dimension, the mesh sizes for each of those methods.
SERIES = {
    2: [
        (0.05, 0.025, 0.0125, 0.00695),
        (0.1, 0.05, 0.025),
        (0.05, 0.025, 0.0125, 0.00695),
        (0.2, 0.1, 0.05, 0.025, 0.0125),
        (0.2, 0.1, 0.05, 0.025),
    ],
    3: [
        (0.19, 0.125, 0.08, 0.055),
        (0.19, 0.125, 0.08),
        (0.19, 0.125, 0.08, 0.055),
        (0.4, 0.25, 0.19, 0.125),
        (0.5, 0.35, 0.25),
    ],
}


def product() -> None:
    """The FFT product against the plain one."""
    for dim, points in ((2, 2001), (3, 161)):
        for threads in (1, 2):
            r = run_case("product", threads=threads, dim=dim, points=points)
            print(
                f"{points}^{dim} points, {threads} thread(s): {r['ours']:.3f} s, "
                f"plain {r['plain']:.3f} s, {r['plain'] / r['ours']:.1f}x"
            )


def transfer() -> None:
    """The transfer matrix against DOLFINx's bounding-box tree."""
    for h in (0.025, DISC_150K["h"]):
        r = on_ball("transfer", 2, h)
        print(
            f"h = {h}, {r['points']} points: {r['ours']:.3f} s, tree {r['tree']:.2f} s, "
            f"{r['tree'] / r['ours']:.0f}x"
        )


def solve() -> None:
    """A whole solve, in plain products."""
    for name in ("multilevel", "icc"):
        settings = {"spacing": "min_height", "preconditioner": name}
        r = on_ball("solve", **DISC_150K, s=0.6, plain=True, **settings)
        print(
            f"{name}, {r['cells']} cells, grid {r['grid']}: {r['iterations']} iterations, "
            f"{r['seconds']:.2f} s, {r['seconds'] / r['plain']:.1f} plain products"
        )


def precision() -> None:
    """The corrected scheme of higher degree: its error, and its time in units of T."""
    cases = [
        {"dim": dim, "h": h, "degree": degree, "k": k, "scheme": "corrected"}
        for dim, h, degree, k in PRECISE
    ]
    unit, *rows = compare_solves(DISC_150K, *cases)
    print(f"T = {unit['seconds']:.2f} s")
    for case, r in zip(cases, rows, strict=True):
        print(
            f"{case}, {r['cells']} cells: error {r['error']:.2e} in {r['seconds']:.3f} s, "
            f"{r['seconds'] / unit['seconds']:.3f} T"
        )


def resolution() -> None:
    """Graded meshes, gaps and thin parts, on one and on two ranks."""
    for ranks in (1, 2):
        unit = on_ball("solve", **DISC_150K, ranks=ranks)["seconds"]
        print(f"{ranks} rank(s): T = {unit:.2f} s")
        for name, r in run_case("resolve", ranks).items():
            print(
                f"{name}: {r['cells']} cells, {r['levels']} levels, {r['iterations']} iterations, "
                f"error {r['error']:.1e}, {r['seconds'] / unit:.1f} T"
            )


def operators() -> None:
    """The convolution against the Galerkin operator, and the spectral solve against size."""
    for dim, h, degree in (
        (2, DISC_150K["h"], 1),
        (2, 0.05, 2),
        (3, BALL_117K["h"], 1),
        (3, 0.15, 2),
    ):
        results = on_ball("convolutions", dim, h, degree=degree)
        listing = ", ".join(f"{name} {a:.2f}x and {b:.2f}x" for name, (a, b) in results.items())
        print(f"{dim}D, h = {h}, P{degree}, set-up and product: {listing}")
    unit = on_ball("solve", **DISC_150K)["seconds"]
    for dim, h, reaction in (
        (2, 0.022, 0),
        (2, DISC_150K["h"], 0),
        (2, DISC_150K["h"], 100),
        (2, 0.0022, 0),
        (3, BALL_117K["h"], 0),
    ):
        r = on_ball("spectral", dim, h, reaction=reaction)
        print(
            f"{dim}D, spectral + {reaction} u, {r['cells']} cells: {r['iterations']} iterations, "
            f"{r['seconds']:.1f} s, {r['seconds'] / unit:.1f} T, peak {r['peak']:.1f} GB"
        )


def million() -> None:
    """A million unknowns in 3D."""
    (unit,), r = compare_solves(DISC_150K), run_case("cube", n=100)
    print(
        f"Q1 on 100³ cells, grid {r['grid']}: {r['iterations']} iterations, {r['seconds']:.0f} s, "
        f"{r['seconds'] / unit['seconds']:.0f} T, peak {r['peak']:.1f} GB"
    )


def iterations() -> None:
    """Multilevel iterations by scheme, degree, order, size and grading, on two ranks."""
    for dim, sizes in SIZES.items():
        even = [(h, "") for h in sizes[:3]]
        graded = [(sizes[1], grading) for grading in ("boundary", "centre")]
        cases = [("linear", 1, *mesh) for mesh in (*even, (sizes[3], ""), *graded)]
        cases += [("corrected", 1, *mesh) for mesh in even + graded]
        cases += [("corrected", 2, *mesh) for mesh in (even[1], *graded)]
        cases += [("corrected", 3, *even[3 - dim]), ("galerkin", 2, *even[1])]
        for scheme, degree, h, grading in cases:
            settings = {"orders": ORDERS, "grading": grading, "degree": degree, "scheme": scheme}
            r = on_ball("iterations", dim, h, ranks=2, **settings)
            print(f"{dim}D, {scheme}, P{degree}, {r['cells']} cells {grading}: {r['counts']}")


def scaling() -> None:
    """Time and memory against size."""
    ax = Figure((5.5, 4), layout="constrained").subplots()
    for (dim, sizes), scheme in itertools.product(SIZES.items(), ("linear", "corrected")):
        rows = [on_ball("solve", dim, h, s=0.6, scheme=scheme) for h in sizes[1:]]
        for before, r in zip([rows[0], *rows], rows, strict=False):
            ratios = ", ".join(
                f"{key} {r[key] / before[key]:.1f}x" for key in ("cells", "seconds", "growth")
            )
            print(
                f"{dim}D, {scheme}, {r['cells']} cells, grid {r['grid']}: {r['seconds']:.2f} s, "
                f"peak {r['peak']:.2f} GB, growth {r['growth']:.3f} GB; {ratios}"
            )
        cells, seconds = ([r[key] for r in rows] for key in ("cells", "seconds"))
        ax.loglog(cells, seconds, "o-", label=f"{NAMES[dim]}, {scheme}")
    ax.loglog([1e4, 2e6], [0.03, 6], "k:", label="linear growth")
    ax.set(xlabel="cells", ylabel="seconds for operator, preconditioner and solve")
    ax.legend()
    ax.figure.savefig(OUTPUT / "time_against_size.png", dpi=110)


def distributed() -> None:
    """fft="distributed" on two ranks against one, where the grid outweighs the mesh."""
    for dim, points in ((2, 6001), (3, 321)):
        one, two = (
            on_ball("distributed", dim, SIZES[dim][1], ranks=ranks, points=points)
            for ranks in (1, 2)
        )
        print(
            f"{points}^{dim} points: product {one['product'] / two['product']:.2f}x faster, whole "
            f"solve {one['whole'] / two['whole']:.2f}x, {two['peak']:.2f} GB a rank against "
            f"{one['peak']:.2f} ({two['peak'] / one['peak']:.0%})"
        )


def ranks() -> None:
    """The whole solve of the split schemes on two ranks against one."""
    meshes = DISC_150K, {"dim": 3, "h": SIZES[3][2]}
    for size, scheme in itertools.product(meshes, ("galerkin", "corrected")):
        settings = size | {"scheme": scheme, "fft": "distributed"}
        one, two = compare_solves(settings, settings | {"ranks": 2})
        print(
            f"{size['dim']}D, {scheme}, {one['cells']} cells: {two['seconds']:.2f} s against "
            f"{one['seconds']:.2f} s, {one['seconds'] / two['seconds']:.2f}x faster"
        )


def many_ranks() -> None:
    """The fullest rank's memory and messages, for a million unknowns in 3D."""
    for count in (2, 4, 8, 16):
        r = run_case("count_on_cube", ranks=count, n=100)
        print(
            f"{count} ranks, grid {r['grid']}: {r['memory']:.2f} GB above the imports, "
            f"{r['sent'] / 1e6:.1f} MB sent a product ({r['on grid'] / 1e6:.1f} of the grid), "
            f"{r['iterations']} iterations",
            flush=True,
        )


def stepping() -> None:
    """A time step against its Krylov iterations."""
    for scheme in SCHEMES:
        settings = {"preconditioner": "multilevel", "scheme": scheme}
        euler, crank = (on_ball("time_step", **DISC_150K, theta=t, **settings) for t in (1, 0.5))
        r = on_ball("species", 2, SIZES[2][1], scheme=scheme)
        print(
            f"{scheme}: backward Euler {euler:.2f}x, Crank-Nicolson {crank:.2f}x, two species "
            f"{r['ratio']:.2f}x ({r['steps']:g} Newton steps, {r['iterations']:g} iterations)"
        )


def eigenvalues() -> None:
    """Six eigenvalues, in linear solves."""
    for scheme in SCHEMES:
        print(f"{scheme}: {run_case('eigenvalues', scheme=scheme):.1f}")


def kernels() -> None:
    """The other kernels' cost against the plain one's, and their iterations."""
    for size, scheme in itertools.product(((2, 0.0125), (3, 0.1)), ("galerkin", "corrected")):
        results = on_ball("kernels", *size, scheme=scheme)
        listing = ", ".join(f"{name} {ratio:.2f}x ({n})" for name, (ratio, n) in results.items())
        print(f"{size[0]}D, {scheme}: {listing}")


def corrected() -> None:
    """The split schemes' cost against the linear one's."""
    for size in (DISC_150K, BALL_117K):
        old, *others = compare_solves(*(size | {"scheme": scheme} for scheme in SCHEMES))
        for scheme, new in zip(SCHEMES[1:], others, strict=True):
            print(
                f"{size['dim']}D, {scheme}, {new['cells']} cells: {new['seconds']:.2f} s against "
                f"{old['seconds']:.2f} s, {new['seconds'] / old['seconds']:.2f}x"
            )


def accuracy() -> None:
    """Error against time on the disc and the ball, for s = 1/2 and k = 1."""
    axes = Figure((10, 4), layout="constrained").subplots(1, 2)
    for ax, (dim, series) in zip(axes, SERIES.items(), strict=True):
        for (label, settings), sizes in zip(METHODS.items(), series, strict=True):
            rows = [on_ball("solve", dim, h, k=1, **settings) for h in sizes]
            listing = ", ".join(
                f"{r['error']:.1e} in {r['seconds']:.2f} s ({r['cells']})" for r in rows
            )
            print(f"{dim}D, {label}: {listing}")
            ax.loglog([r["seconds"] for r in rows], [r["error"] for r in rows], "o-", label=label)
        ax.set(xlabel="seconds", ylabel="L2 error", title=f"Unit {NAMES[dim]}, s = 0.5")
    axes[1].legend(loc="lower left")
    axes[0].figure.savefig(OUTPUT / "error_against_time.png", dpi=100)


def startup() -> None:
    """A small script against importing DOLFINx alone, with warm caches and with empty ones."""
    imports = "from mpi4py import MPI; from dolfinx import fem, mesh"
    script = (
        f"{imports}; import dolfinx_gofd as gofd; "
        "V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32), ('Lagrange', 1)); "
        "gofd.LinearProblem(gofd.FractionalLaplacian(V, 0.5, scheme='{}'), 1.0).solve()"
    )
    for scheme in ("linear", "corrected"):
        with tempfile.TemporaryDirectory() as caches:
            first = script_seconds(script.format(scheme), caches)
            pairs = [
                [script_seconds(code, caches) for code in (imports, script.format(scheme))]
                for _ in range(7)
            ]
        alone, warm = (min(times) for times in zip(*pairs, strict=True))
        print(
            f"{scheme}: {warm:.2f} s against {alone:.2f} s, {warm / alone:.2f}x; the first run "
            f"compiles for {first - warm:.1f} s, {(first - warm) / alone:.1f}x"
        )


BENCHMARKS = {
    f.__name__: f
    for f in (
        startup,
        product,
        transfer,
        solve,
        iterations,
        scaling,
        distributed,
        stepping,
        ranks,
        many_ranks,
        eigenvalues,
        kernels,
        corrected,
        precision,
        resolution,
        operators,
        million,
        accuracy,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark: {', '.join(unknown)}")
    for name in names:
        print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name]()
