"""The benchmarks: ``./run benchmarks/run.py [NAME ...]``. Run them on an idle machine."""

import argparse
import statistics
import tempfile

from harness import OUTPUT, mesh_file, run_case, script_seconds
from matplotlib.figure import Figure

ORDERS = [0.1, 0.5, 0.75, 0.95]
# Mesh sizes for about 3k, 20k, 200k and 2M triangles, and 3k, 10k, 100k and 1M tetrahedra.
SIZES = {2: (0.05, 0.019, 0.006, 0.0019), 3: (0.19, 0.125, 0.0578, 0.0266)}
DISC_150K, BALL_117K = (2, 0.00695), (3, 0.055)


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
    for h in (0.025, DISC_150K[1]):
        r = run_case("transfer", path=mesh_file(2, h))
        print(
            f"h = {h}, {r['points']} points: {r['ours']:.3f} s, tree {r['tree']:.2f} s, "
            f"{r['tree'] / r['ours']:.0f}x"
        )


def solve() -> None:
    """A whole solve, in plain products."""
    for name in ("multilevel", "icc"):
        settings = {"spacing": "min_height", "preconditioner": name}
        r = run_case("solve", path=mesh_file(*DISC_150K), s=0.6, plain=True, **settings)
        print(
            f"{name}, {r['cells']} cells, grid {r['grid']}: {r['iterations']} iterations, "
            f"{r['seconds']:.2f} s, {r['seconds'] / r['plain']:.1f} plain products"
        )


def iterations() -> None:
    """Multilevel iterations by order, size, grading and ranks."""
    cases = [(dim, h, "") for dim in SIZES for h in SIZES[dim]] + [(3, 0.0211, "")]
    cases += [(dim, SIZES[dim][2], grading) for dim in SIZES for grading in ("boundary", "centre")]
    for dim, h, grading in cases:
        for ranks in (1, 2):
            r = run_case(
                "iterations", ranks, path=mesh_file(dim, h), orders=ORDERS, grading=grading
            )
            print(
                f"{dim}D {grading} {r['cells']} cells, {ranks} rank(s), s = {ORDERS}: {r['counts']}"
            )


def scaling() -> None:
    """Time and memory against size."""
    ax = Figure((5.5, 4), layout="constrained").subplots()
    for dim, sizes in SIZES.items():
        rows = [run_case("solve", path=mesh_file(dim, h), s=0.6) for h in sizes[1:]]
        for before, r in zip([rows[0], *rows], rows, strict=False):
            ratios = ", ".join(
                f"{key} {r[key] / before[key]:.1f}x" for key in ("cells", "seconds", "growth")
            )
            print(
                f"{dim}D, {r['cells']} cells, grid {r['grid']}: {r['seconds']:.2f} s, peak "
                f"{r['peak']:.2f} GB, growth {r['growth']:.3f} GB; {ratios}"
            )
        cells, seconds = ([r[key] for r in rows] for key in ("cells", "seconds"))
        ax.loglog(cells, seconds, "o-", label=["disc", "ball"][dim - 2])
        r = run_case(
            "solve", path=mesh_file(dim, sizes[-1]), s=0.6, preconditioner="icc", repeats=1
        )
        print(f"{dim}D, the last with icc: {r['seconds']:.0f} s, peak {r['peak']:.2f} GB")
    ax.loglog([1e4, 2e6], [0.03, 6], "k:", label="linear growth")
    ax.set(xlabel="cells", ylabel="seconds for operator, preconditioner and solve")
    ax.legend()
    ax.figure.savefig(OUTPUT / "time_against_size.png", dpi=110)


def distributed() -> None:
    """fft="distributed" on two ranks against one."""
    for dim, points in ((2, 6001), (3, 321)):
        path = mesh_file(dim, SIZES[dim][1])
        one, two = (run_case("distributed", ranks, path=path, points=points) for ranks in (1, 2))
        print(
            f"{points}^{dim} points: product {one['product'] / two['product']:.2f}x faster, whole "
            f"solve {one['whole'] / two['whole']:.2f}x, {two['peak']:.2f} GB a rank against "
            f"{one['peak']:.2f} ({two['peak'] / one['peak']:.0%})"
        )


def stepping() -> None:
    """A time step against its Krylov iterations."""
    for scheme in ("linear", "corrected"):
        for name in ("icc", "multilevel"):
            settings = {"path": mesh_file(*DISC_150K), "preconditioner": name, "scheme": scheme}
            euler, crank = (run_case("time_step", theta=theta, **settings) for theta in (1, 0.5))
            print(f"{scheme}, {name}: backward Euler {euler:.2f}x, Crank-Nicolson {crank:.2f}x")


def corrected() -> None:
    """The corrected scheme's cost against the linear one's."""
    for size in (DISC_150K, BALL_117K):
        for name in ("multilevel", "icc"):
            settings = {"path": mesh_file(*size), "s": 0.5, "preconditioner": name}
            old, new = (run_case("solve", scheme=c, **settings) for c in ("linear", "corrected"))
            print(
                f"{size[0]}D, {name}, {new['cells']} cells: {new['seconds']:.2f} s against "
                f"{old['seconds']:.2f} s, {new['seconds'] / old['seconds']:.2f}x"
            )


def accuracy() -> None:
    """Error against time on the disc at s = 1/2."""
    ax = Figure((5.5, 4), layout="constrained").subplots()
    sizes = (0.1, 0.05, 0.025, 0.0125, DISC_150K[1])
    for label, settings, count in (
        ("linear", {}, 5),
        ("adaptive", {"adaptive": True}, 4),
        ("corrected", {"scheme": "corrected"}, 5),
    ):
        rows = [run_case("solve", path=mesh_file(2, h), s=0.5, **settings) for h in sizes[:count]]
        for r in rows:
            print(f"{label}, {r['cells']} cells: error {r['error']:.2e} in {r['seconds']:.2f} s")
        ax.loglog([r["seconds"] for r in rows], [r["error"] for r in rows], "o-", label=label)
    ax.set(xlabel="seconds", ylabel="L2 error on the disc, s = 0.5")
    ax.legend()
    ax.figure.savefig(OUTPUT / "error_against_time.png", dpi=110)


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
        alone, warm = (statistics.median(times) for times in zip(*pairs, strict=True))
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
        corrected,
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
