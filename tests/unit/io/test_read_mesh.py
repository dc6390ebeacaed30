"""read_mesh, on gmsh's files and on XDMF."""

import codecs
import logging

import gmsh
import meshes
import numpy as np
import pytest
import support
import ufl
from dolfinx import fem, io, mesh
from dolfinx.io.gmsh import read_from_msh
from mesh_files import measure, save_model, write
from meshes import WORLD, p1

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import coordinate_element

# A square of side 2 about a central node. Nodes are unordered, and node 5 is not used. Cells
# turn both ways, cell 14 repeats cell 13 in a second group, and all share one elementary tag.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 7 "Küste"
2 1 "lake"
2 2 "bay"
0 9 "buoy"
$EndPhysicalNames
$Nodes
6
40 0 2 0
10 0 0 0
5 9 9 9
20 2 0 0
30 2 2 0
77 1.0 1 0
$EndNodes
$Elements
8
1 15 2 9 1 77
2 15 2 9 1 5
3 1 2 7 1 10 20
11 2 2 1 1 10 20 77
12 2 2 1 1 30 20 77
13 2 2 1 1 30 40 77
14 2 2 2 1 30 40 77
15 2 2 0 1 40 10 77
$EndElements
"""


def solution(msh):
    return gofd.LinearProblem(gofd.FractionalLaplacian(p1(msh), 0.5), 1.0).solve()


def two_rectangles(occ):
    occ.addRectangle(0, 0, 0, 1, 1)
    occ.addRectangle(2, 0, 0, 2, 1)


@pytest.mark.parametrize(
    "content",
    [
        SQUARE,
        codecs.BOM_UTF8 + SQUARE.replace("\n", "\r\n").encode(),
        SQUARE.encode("utf-16"),
        ("\n" + SQUARE.replace("\n", " \n\n")).rstrip().encode("cp1252"),
    ],
    ids=["plain", "BOM and CRLF", "UTF-16", "spaces and code page"],
)
@pytest.mark.three_ranks
def test_untidy_file(shared_path, content):
    data = gofd.read_mesh(write(shared_path / "lac léman 湖.msh", content), WORLD)
    assert (data.mesh.geometry.dim, data.mesh.geometry.index_map().size_global) == (2, 5)
    assert data.physical_groups == {"Küste": (1, 7), "lake": (2, 1), "bay": (2, 2), "buoy": (0, 9)}
    sizes = measure(data), measure(data, 1), measure(data, 2), measure(data, 7, facets=True)
    assert sizes == pytest.approx((4, 2, 1, 2))
    inner = fem.assemble_scalar(fem.form(1 * ufl.dS(data.mesh)))
    assert WORLD.allreduce(inner) == pytest.approx(4 * 2**0.5)
    assert WORLD.allreduce(len(data.ridge_tags.find(9))) > 0 and data.peak_tags is None


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.serial
def test_formats_with_overlapping_groups_and_two_components(shared_path, version, binary):
    groups = {"both": (2, [1, 2], 3), "left": (2, [1], 4), "côté": (1, [5], 8)}
    options = {"MshFileVersion": version, "Binary": binary}
    data = gofd.read_mesh(
        save_model(shared_path / "m.msh", two_rectangles, 2, groups, **options), WORLD
    )
    assert data.physical_groups == {"both": (2, 3), "left": (2, 4), "côté": (1, 8)}
    sizes = measure(data), measure(data, 3), measure(data, 4), measure(data, 8, facets=True)
    assert sizes == pytest.approx((3, 2, 1, 2))


@pytest.mark.parametrize(
    ("build", "dim", "volume"),
    [
        (lambda occ: occ.addLine(occ.addPoint(0, 1, 0), occ.addPoint(0, 4, 0)), 1, 3),
        (
            lambda occ: occ.cut(
                [(2, occ.addRectangle(0, 0, 7, 3, 3))], [(2, occ.addRectangle(1, 1, 7, 1, 1))]
            ),
            2,
            8,
        ),
        (lambda occ: occ.addBox(0, 0, 0, 1, 1, 2), 3, 2),
    ],
)
@pytest.mark.serial
def test_second_order_cells_without_groups(shared_path, build, dim, volume):
    data = gofd.read_mesh(save_model(shared_path / "m.msh", build, dim, ElementOrder=2), WORLD)
    assert (data.mesh.topology.dim, data.mesh.geometry.dim) == (dim, dim)
    assert data[1:] == (None, None, None, None, {})
    assert measure(data) == pytest.approx(volume)


def test_mixed_and_concave_quadrilaterals_are_split(shared_path, caplog):
    # The dart's shorter diagonal lies outside it.
    nodes = "1 0 0 0\n2 5 -1 0\n3 4 0 0\n4 5 1 0\n5 6 0 0"
    elements = "1 3 2 1 1 1 2 3 4\n2 2 2 2 2 2 5 3\n3 2 2 2 2 3 5 4"
    content = SQUARE[: SQUARE.index("$Phys")] + f"$Nodes\n5\n{nodes}\n$EndNodes\n"
    content += f"$Elements\n3\n{elements}\n$EndElements\n"
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        data = gofd.read_mesh(write(shared_path / "m.msh", content), WORLD)
    assert (measure(data, 1), measure(data, 2)) == pytest.approx((4, 2))
    assert ("Split 1 quadrilaterals" in caplog.text) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    ("axis", "angle"),
    [((0, 0, 1), 0), ((1, 0, 0), np.pi / 2), ((0, 1, 0), np.pi / 2), ((1, 2, 3), 1)],
)
@pytest.mark.serial
def test_planes_in_space(shared_path, axis, angle):
    def build(occ):
        occ.rotate([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 0, *axis, angle)

    path = save_model(
        shared_path / "m.msh", build, 2, {"disc": (2, [1], 1)}, MeshSizeMax=0.1, ElementOrder=2
    )
    ours, exact = gofd.read_mesh(path, WORLD).mesh, gofd.BallSolution(2, 0.5)
    assert ours.geometry.dim == (3 if angle == 1 else 2)
    for msh in (ours, read_from_msh(path, WORLD).mesh):
        assert gofd.l2_error(np.pi / 2 * solution(msh), exact.u) < 0.06


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_xdmf_with_tags(shared_path, cell):
    msh = mesh.create_unit_square(WORLD, 4, 4, cell)
    msh.name = "pond"
    msh.topology.create_connectivity(1, 2)
    with io.XDMFFile(WORLD, shared_path / "m.xdmf", "w") as file:
        file.write_mesh(msh)
        for dim, where in [(2, lambda x: x[0] < 0.3), (1, lambda x: x[1] > 0.99)]:
            tags = mesh.meshtags(msh, dim, np.sort(mesh.locate_entities(msh, dim, where)), 5 + dim)
            tags.name = f"marks{dim}"
            file.write_meshtags(tags, msh.geometry)
        file.write_function(fem.Function(p1(msh)))
    data = gofd.read_mesh(shared_path / "m.xdmf", WORLD)
    assert data.mesh.topology.cell_type == mesh.CellType.triangle
    assert (measure(data), measure(data, 7), measure(data, 6, True)) == pytest.approx((1, 0.25, 1))

    write(shared_path / "m.h5", b"damaged")
    with pytest.raises(ValueError, match="cannot read"):
        gofd.read_mesh(shared_path / "m.xdmf", WORLD)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.msh", "", "empty"),
        ("m.msh", SQUARE[:-40], "truncated"),
        ("m.msh", SQUARE[:-4], "truncated"),
        ("m.msh", SQUARE[: SQUARE.index("$Elements")], "no elements"),
        ("m.msh", SQUARE.replace("40 10 77", "40 10 78"), "gmsh cannot read"),
        ("m.msh", SQUARE.replace("1.0", "1,0"), "1,0"),
        ("m.msh", SQUARE.replace("40 10 77", "40 40 77"), "degenerate"),
        ("m.msh", SQUARE.replace("40 10 77", "20 5 77"), "share a facet"),
        ("m.xdmf", "<Xdmf><Domain>", "truncated"),
        ("m.xdmf", "<Xdmf><Domain/></Xdmf>", "no mesh"),
    ],
    ids=range(10),
)
def test_damaged_files(shared_path, name, content, cause):
    with pytest.raises(ValueError, match=cause):
        gofd.read_mesh(write(shared_path / name, content), WORLD)


@pytest.mark.parametrize("version", [2.2, *support.serial(4.1)])
def test_partitions_keep_the_physical_tags(shared_path, version):
    groups = {"lake": (2, [1, 2], 7), "shore": (1, [1], 3)}
    path = save_model(shared_path / "m.msh", two_rectangles, 2, groups, 3, MshFileVersion=version)
    data = gofd.read_mesh(path, WORLD)
    assert (measure(data, 7), measure(data, 3, facets=True)) == pytest.approx((3, 1))
    assert set(data.cell_tags.values) <= {7} and set(data.facet_tags.values) <= {3}


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("triangle", {"ElementOrder": 3}),
        ("hexahedron", {"ElementOrder": 2, "SubdivisionAlgorithm": 2, "SecondOrderIncomplete": 1}),
        *(
            pytest.param(*case, marks=pytest.mark.serial)
            for case in [
                ("quadrilateral", {"ElementOrder": 2, "RecombineAll": 1}),
                (
                    "triangle",
                    {
                        "ElementOrder": 2,
                        "RecombineAll": 1,
                        "RecombinationAlgorithm": 0,
                        "SecondOrderIncomplete": 1,
                    },
                ),
                ("tetrahedron", {"ElementOrder": 2}),
            ]
        ),
    ],
)
def test_cells_can_be_kept(shared_path, cell, options, caplog):
    dim, build = (3, meshes.sphere) if cell.endswith("hedron") else (2, meshes.disc)
    groups = {"inside": (dim, [1], 4), "skin": (dim - 1, [1], 5)}
    path = save_model(
        shared_path / "m.msh", build, dim, groups, MeshSizeMax=0.2 * dim - 0.1, **options
    )
    data = gofd.read_mesh(path, WORLD, keep_cells=True)
    assert data.mesh.topology.cell_name() == cell
    sizes = measure(data, 4), measure(data, 5, facets=True)
    assert sizes == pytest.approx(
        np.pi * np.array([1, 2] if dim == 2 else [4 / 3, 4]), rel=10.0 ** (dim - 6)
    )
    with caplog.at_level(logging.INFO, "dolfinx_gofd"):
        straight = coordinate_element(gofd.read_mesh(path, WORLD).mesh).degree == 1
    assert straight == (cell != "hexahedron")
    assert ("Straightened" in caplog.text) == (straight and WORLD.rank == 0)


def test_cells_that_cannot_be_kept_warn(shared_path):
    path = save_model(shared_path / "m.msh", meshes.disc, 2, {}, MeshSizeMax=0.5, ElementOrder=4)
    with pytest.warns(UserWarning, match="Straightened.*order three"):
        assert coordinate_element(gofd.read_mesh(path, WORLD, keep_cells=True).mesh).degree == 1


def test_other_refusals(shared_path):
    with pytest.raises(FileNotFoundError, match="no mesh file"):
        gofd.read_mesh(shared_path / "absent.msh", WORLD)
    with pytest.raises(ValueError, match="not a file"):
        gofd.read_mesh(shared_path, WORLD)
    path = shared_path / "m.msh"
    prisms = {"recombine": True, "numElements": [2]}
    save_model(
        path, lambda occ: occ.extrude([(2, occ.addDisk(0, 0, 0, 1, 1))], 0, 0, 1, **prisms), 3
    )
    with pytest.raises(ValueError, match=r"prism.*tetrahedra"):
        gofd.read_mesh(path, WORLD)


def test_scripts_never_run(shared_path):
    script = f'Printf("ran") > "{shared_path / "trace"}";\n'
    with pytest.raises(ValueError, match="Scripts are never run"):
        gofd.read_mesh(write(shared_path / "script.msh", script), WORLD)
    write(shared_path / "m.msh.opt", script)
    assert measure(gofd.read_mesh(write(shared_path / "m.msh", SQUARE), WORLD)) == pytest.approx(4)
    assert not (shared_path / "trace").exists()


def test_callers_gmsh_session_survives_and_a_failure_spoils_nothing(shared_path):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addPoint(1, 2, 3)
        gmsh.model.occ.synchronize()
        with pytest.raises(ValueError):
            gofd.read_mesh(write(shared_path / "a.msh", SQUARE.replace("77 1.0", "76 1.0")), WORLD)
        data = gofd.read_mesh(write(shared_path / "b.msh", SQUARE), WORLD)
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
    finally:
        gmsh.finalize()
    assert support.largest(WORLD, solution(data.mesh).x.array) > 0.5
