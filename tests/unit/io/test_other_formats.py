"""Files of other programs are read whole and right, or refused by name."""

import meshes
import meshio
import numpy as np
import pytest
import ufl
import writers
from dolfinx import fem, io, mesh
from mesh_files import measure, run_apart, save_model, write
from meshes import WORLD

import dolfinx_gofd as gofd
from dolfinx_gofd._util.compat import coordinate_element

FLAT, SOLID = ("triangle", "quad"), ("tetra", "hexahedron")
# The writer, its kinds of cell, and whether the tags of cells and of facets and their names last.
FORMATS = {
    "bdf": (writers.nastran, FLAT + SOLID, "cells facets"),
    "mesh": (writers.medit, FLAT + SOLID, "cells facets"),
    "vol": (writers.netgen, FLAT + SOLID, "cells facets names"),
    "vol.gz": (writers.netgen_zipped, FLAT, "cells facets names"),
    "su2": (writers.su2, FLAT + SOLID, "facets names"),
    "vtk": (writers.vtk, FLAT + SOLID, "cells facets"),
    "vtu": (writers.vtu, FLAT + SOLID, "cells facets"),
    "mdpa": (writers.kratos, FLAT + SOLID, ""),
    "avs": (writers.avs, FLAT + SOLID, "cells facets"),
    "f3grid": (writers.flac3d, SOLID, ""),
    "obj": (writers.obj, FLAT, "cells"),
    "off": (writers.off, FLAT, ""),
    "ply": (writers.ply, FLAT, "cells"),
    "stl": (writers.stl, FLAT[:1], ""),
    "g": (None, FLAT + SOLID, "cells facets names"),
    "inp": (writers.abaqus, FLAT + SOLID, "cells facets names"),
}


def check(path, m, kept):
    data, (first, second, side) = gofd.read_mesh(path, WORLD), m.measures
    assert measure(data) == pytest.approx(first + second)
    # The facets of one box, which has no crack.
    outline = np.ptp(m.x, axis=0)
    assert gofd.assemble(1 * ufl.ds(data.mesh)) == pytest.approx(
        2 * (outline.prod() / outline).sum()
    )
    if "cells" in kept:
        assert (measure(data, 1), measure(data, 2)) == pytest.approx((first, second))
    if "facets" in kept:
        assert measure(data, 3, facets=True) == pytest.approx(side)
    if "names" in kept:
        groups = {name.lower(): tuple(group) for name, group in data.physical_groups.items()}
        assert groups["s3"] == (m.dim - 1, 3)
        assert "cells" not in kept or groups["s2"] == (m.dim, 2)
    return data


@pytest.mark.parametrize(
    ("suffix", "seed"),
    [
        pytest.param(
            suffix, seed, marks=[pytest.mark.slow] * (seed > 0 or suffix not in ("bdf", "inp"))
        )
        for seed in (3, 2, 1, 0)
        for suffix in FORMATS
    ],
)
def test_untidy_files_keep_their_volume_and_tags(shared_path, suffix, seed):
    writer, kinds, kept = FORMATS[suffix]
    rng = np.random.default_rng([seed, *suffix.encode()])
    m, path = (
        writers.sample(kinds[(seed + len(suffix)) % len(kinds)], rng),
        shared_path / f"m.{suffix}",
    )
    if writer:
        write(path, writer(m, rng))
    else:
        WORLD.bcast(WORLD.rank or writers.write_exodus(path, *writers.exodus_parts(m, rng)))
    data = check(path, m, kept)
    if suffix == "f3grid":
        groups = {name: group.tag for name, group in data.physical_groups.items()}
        assert measure(data, groups["s2"]) == pytest.approx(m.measures[1])
        assert measure(data, groups["s3"], facets=True) == pytest.approx(m.measures[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "suffix", [x for x in FORMATS if x not in ("bdf", "g", "inp", "obj", "f3grid")]
)
def test_truncated_files_are_refused_or_whole(shared_path, suffix):
    """The formats that are left out have neither counts nor an end."""
    rng = np.random.default_rng(5)
    m = writers.sample(FORMATS[suffix][1][0], rng)
    content = FORMATS[suffix][0](m, rng)
    for share in (0.4, 0.8):
        path = write(shared_path / f"m.{suffix}", content[: int(share * len(content))])
        try:
            assert measure(gofd.read_mesh(path, WORLD)) == pytest.approx(sum(m.measures[:2]))
        except ValueError as error:
            assert str(error).startswith(f"Cannot use {path}: ") and "copy/" not in str(error)


PART = """*Part, name=Plate
*Node
1, 0., 0.
2, 2.D0,
3, 2., 1.
4, , 1.
*Element, type=CPS3, elset=lower
1, 1, 2, 3
*Element,
type=CPS3
2, 1, 3, 4
*Element, type=SPRING2
3, 1, 3
*End Part
"""


def test_abaqus_instances_are_moved_and_then_turned(shared_path):
    write(shared_path / "plate.txt", PART + PART.replace("Plate", "Unused"))
    text = """*Include, input=plate.txt
    *Assembly, name=All
    *Instance, name=A, part=PLATE
    *End Instance
    *Instance, name=B, part=plate
    10., 0., 0.
    10., -1., 0., 10., -1., 1., 90.
    *End Instance
    *Node
    1, 50., 50., 50.
    *Elset, elset=upper, instance=B
    2,
    *Elset, elset=rest
    A.2
    *End Assembly"""
    data = gofd.read_mesh(write(shared_path / "job.inp", text), WORLD)
    x, dx = ufl.SpatialCoordinate(data.mesh), ufl.dx(data.mesh, subdomain_data=data.cell_tags)
    centres = {
        name: [gofd.assemble(3 * x[i] * dx(group.tag)) for i in (0, 1)]
        for name, group in data.physical_groups.items()
    }
    expected = {"A.lower": [4, 1], "rest": [2, 2], "B.lower": [26, 1], "upper": [25, -1]}
    assert centres == {name: pytest.approx(centre) for name, centre in expected.items()}
    assert measure(data) == pytest.approx(4)


@pytest.mark.serial
def test_abaqus_sets_of_sets_and_nodes_from_another_file(tmp_path):
    write(tmp_path / "nodes.txt", "1, 0, 0\n2, 1, 0\n3, 4, 0\n4, 0, 1\n5, 1, 1\n6, 4, 1\n")
    text = """*NODE, INPUT=nodes.txt
    *ELEMENT, TYPE=CPS4
    1, 1, 2, 5, 4
    *ELEMENT, TYPE=CPE4, ELSET=RIGHT
    2, 2, 3, 6, 5
    *ELSET, ELSET=Both
    1, right"""
    data = gofd.read_mesh(write(tmp_path / "m.inp", text), WORLD)
    assert data.physical_groups == {"Both": (2, 1), "RIGHT": (2, 2)}
    assert (measure(data, 1), measure(data, 2)) == pytest.approx((1, 3))


@pytest.mark.serial
def test_abaqus_sets_of_the_user_come_before_those_of_a_surface(tmp_path):
    sets = '*Elset, elset="Steel, all"\n1, 2, 4\n*Elset, elset=_Surf-1_S1, internal\n1\n'
    more = f"*Node\n5, 3., 0.\n*Element, type=CPS4\n4, 2, 5, 3, 3\n{sets}*End Part"
    text = PART.replace(", elset=lower", "").replace("*End Part", more)
    data = gofd.read_mesh(write(tmp_path / "m.inp", text), WORLD)
    assert data.physical_groups == {"Steel, all": (2, 1)} and measure(data, 1) == pytest.approx(2.5)


@pytest.mark.serial
def test_su2_markers_keep_apart_by_their_names(tmp_path):
    text = "NDIME=2\nNELEM=1\n9 0 1 2 3\nNPOIN=4\n0 0\n2 0\n2 1\n0 1\nNMARK=3\n"
    for name, edge in (("wall", "0 1"), ("1", "1 2"), ("wall", "3 0")):
        text += f"MARKER_TAG={name}\nMARKER_ELEMS=1\n3 {edge}\n"
    data = gofd.read_mesh(write(tmp_path / "m.su2", text), WORLD)
    assert data.physical_groups == {"wall": (1, 2)}
    assert [measure(data, tag, facets=True) for tag in (1, 2)] == pytest.approx([1, 3])


@pytest.mark.serial
def test_one_partition_of_gmshs_is_refused(tmp_path):
    save_model(tmp_path / "m.msh", meshes.disc, 2, partitions=2, PartitionSplitMeshFiles=1)
    with pytest.raises(ValueError, match="only some partitions"):
        gofd.read_mesh(tmp_path / "m_1.msh", WORLD)


def _quarter_ring(occ):
    disc = occ.addRectangle(1, 0, 0, 1, 1)
    occ.revolve([(2, disc)], 0, 0, 0, 0, 1, 0, np.pi / 2, [3], recombine=True)


# The model, its dimension and gmsh's options.
CURVED = {
    "triangle6": (meshes.disc, 2, {}),
    "quad8": (meshes.disc, 2, {"RecombineAll": 1, "SecondOrderIncomplete": 1}),
    "quad9": (meshes.disc, 2, {"RecombineAll": 1}),
    "tetra10": (meshes.sphere, 3, {}),
    "hexahedron20": (_quarter_ring, 3, {"RecombineAll": 1, "SecondOrderIncomplete": 1}),
    "hexahedron27": (_quarter_ring, 3, {"RecombineAll": 1}),
}


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "cell"),
    [
        (suffix, cell)
        for suffix in ("inp", "bdf", "med", "vtk")
        for cell in CURVED
        if suffix in ("inp", "vtk") or cell not in ("quad9", "hexahedron27")
    ],
)
def test_curved_cells_have_the_order_in_which_gmsh_writes_them(tmp_path, suffix, cell):
    build, dim, options = CURVED[cell]
    settings = options | {"ElementOrder": 2, "MeshSizeMax": 0.7, "BdfFieldFormat": 2}
    paths = [save_model(tmp_path / f"m.{x}", build, dim, **settings) for x in ("msh", suffix)]
    expected, found = (gofd.read_mesh(path, WORLD, keep_cells=True).mesh for path in paths)
    assert coordinate_element(found).degree == 2
    # A size that no two orders of the nodes share.
    sizes = [ufl.JacobianDeterminant(x) ** 2 * ufl.dx(x, degree=8) for x in (expected, found)]
    assert gofd.assemble(sizes[1]) == pytest.approx(gofd.assemble(sizes[0]), rel=1e-6)


def _bend(x):
    """A map of the unit cube that HEX20 holds exactly, with the determinant 1 + 3 x²."""
    return np.column_stack([x[:, 0] + x[:, 1] ** 2 / 4, x[:, 1], x[:, 2] * (1 + 3 * x[:, 0] ** 2)])


@pytest.mark.serial
@pytest.mark.parametrize("size", [20, 27])
def test_exodus_hexahedra_have_the_order_of_the_specification(tmp_path, size):
    low, high = writers.CORNERS[:4], writers.CORNERS[4:]
    edges = [(low + np.roll(low, -1, 0)) / 2, (low + high) / 2, (high + np.roll(high, -1, 0)) / 2]
    faces = 0.5 + np.outer([0, -1, 1, -1, 1, -1, 1], [0.5] * 3) * np.eye(3)[[0, 2, 2, 0, 0, 1, 1]]
    x = _bend(np.vstack([low, high, *edges, faces]))
    path = writers.write_exodus(tmp_path / "m.e", x, [(f"HEX{size}", [range(size)], 5, "")])
    msh = gofd.read_mesh(path, WORLD).mesh
    assert gofd.assemble(ufl.JacobianDeterminant(msh) * ufl.dx(degree=8)) == pytest.approx(4.8)


@pytest.mark.serial
@pytest.mark.parametrize(("name", "faces"), [("TRI3", 0), ("TRI3", 2), ("TRISHELL3", 2)])
def test_exodus_sides_of_triangles_in_space(tmp_path, name, faces):
    rng = np.random.default_rng(0)
    m = writers.sample("triangle", rng)
    _, blocks, [(sides, *rest)] = writers.exodus_parts(m, rng)
    blocks, sides = [(name, *block[1:]) for block in blocks], [(np.add(sides, [0, faces]), *rest)]
    check(writers.write_exodus(tmp_path / "m.e", np.array(m.points), blocks, sides), m, "facets")


@pytest.mark.serial
def test_exodus_in_hdf5(tmp_path):
    rng = np.random.default_rng(0)
    m = writers.sample("tetra", rng)
    arrays = writers.exodus_variables(*writers.exodus_parts(m, rng)) | {"num_elem": m.tags}
    code = """with h5py.File('m.exo', 'w') as file:
    file.update(arrays)
    for i in '12': file['connect' + i].attrs['elem_type'] = b'TETRA'"""
    run_apart(tmp_path, code, arrays=arrays)
    check(tmp_path / "m.exo", m, "cells facets names")


@pytest.mark.serial
@pytest.mark.parametrize("suffix", ["med", "meshb"])
def test_binary_files_keep_their_tags(tmp_path, suffix):
    m = writers.sample("tetra", np.random.default_rng(0))
    code = f"""import meshio
mesh = meshio.Mesh(x, cells, cell_data=dict(cell_tags=tags))
mesh.cell_tags = {{1: ['s1', 'all'], 2: ['s2', 'all'], 3: ['s3'], 4: ['bare']}}
mesh.write('m.{suffix}')
if h5py.is_hdf5('m.{suffix}'):
    with h5py.File('m.med', 'a') as file: del file['FAS/mesh/ELEME/FAM_4_bare/GRO']"""
    cells, tags = [("tetra", m.cells), ("triangle", m.facets)], [m.tags, [3] * len(m.facets)]
    run_apart(tmp_path, code, x=m.x, cells=cells, tags=tags)
    data = check(tmp_path / f"m.{suffix}", m, "cells facets" + " names" * (suffix == "med"))
    assert "all" not in data.physical_groups


@pytest.mark.serial
@pytest.mark.slow
@pytest.mark.parametrize("storage", ["ascii", "raw", "zlib", "base64"])
def test_vtu_in_each_storage(tmp_path, storage):
    rng = np.random.default_rng(0)
    m = writers.sample("quad", rng)
    empty = b'<FieldData><DataArray type="Int8" Name="v" NumberOfTuples="0"/></FieldData><Piece'
    content = writers.vtu(m, rng, storage).replace(b"<Piece", empty, 1)
    check(write(tmp_path / "m.vtu", content), m, "cells facets")


@pytest.mark.serial
def test_binary_vtk_as_paraview_writes_it(tmp_path):
    parts = [
        ("# vtk DataFile Version 5.1\n\nBINARY\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float", ">f4"),
        ("CELLS 2 3\nOFFSETS vtktypeint64", ">i8"),
        ("CONNECTIVITY vtktypeint64", ">i8"),
        ("CELL_TYPES 1", ">i4"),
        ("CELL_DATA 1\nFIELD FieldData 1\npart 1 1 int", ">i4"),
    ]
    arrays = [[0, 0, 0, 3, 0, 0, 0, 1, 0], [0, 3], [0, 1, 2], [5], [7]]
    content = b"".join(
        b"%s\n%s\n" % (head.encode(), np.array(values, kind).tobytes())
        for (head, kind), values in zip(parts, arrays, strict=True)
    )
    assert measure(gofd.read_mesh(write(tmp_path / "m.vtk", content), WORLD), 7) == 1.5


@pytest.mark.serial
@pytest.mark.parametrize("version", ["1.0", "2.2"])
def test_lagrange_hexahedra_have_the_order_of_their_version(tmp_path, version):
    low, high = writers.CORNERS[:4], writers.CORNERS[4:]
    upright = ((low + high) / 2)[[0, 1, 3, 2] if version == "1.0" else [0, 1, 2, 3]]
    edges = [(x + np.roll(x, -1, 0)) / 2 for x in (low, high)]
    faces = 0.5 + np.outer([-1, 1, -1, 1, -1, 1, 0], [0.5] * 3) * np.eye(3)[[0, 0, 1, 1, 2, 2, 0]]
    x, path = _bend(np.vstack([low, high, *edges, upright, faces])), tmp_path / "m.vtu"
    meshio.Mesh(x, [("VTK_LAGRANGE_HEXAHEDRON", [list(range(27))])]).write(path)
    write(path, path.read_text().replace('version="0.1"', f'version="{version}"'))
    msh = gofd.read_mesh(path, WORLD).mesh
    assert gofd.assemble(ufl.JacobianDeterminant(msh) * ufl.dx(degree=8)) == pytest.approx(4.8)


def test_the_pieces_that_dolfinx_writes_are_joined(shared_path):
    msh = mesh.create_unit_cube(WORLD, 3, 2, 2, mesh.CellType.hexahedron)
    with io.VTKFile(WORLD, shared_path / "u.pvd", "w") as file:
        file.write_function(fem.Function(meshes.lagrange(msh, 2)))
    WORLD.Barrier()
    data = gofd.read_mesh(shared_path / "u000000.pvtu", WORLD)
    assert (measure(data), gofd.assemble(1 * ufl.ds(data.mesh))) == pytest.approx((1, 6))
    assert data.cell_tags is None


@pytest.mark.serial
def test_pieces_whose_points_differ_by_rounding_are_joined(tmp_path):
    halves = {
        "a": [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
        "b": [[1, 1, 0], [1 + 4e-16, 0, 0], [0, 1, 0]],
    }
    for name, x in halves.items():
        meshio.write_points_cells(tmp_path / f"{name}.vtu", np.double(x), {"triangle": [[0, 1, 2]]})
    pieces = "".join(f'<Piece Source="{name}.vtu"/>' for name in halves)
    grid = f"<PUnstructuredGrid>{pieces}</PUnstructuredGrid>"
    text = f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>'
    data = gofd.read_mesh(write(tmp_path / "m.pvtu", text), WORLD)
    assert measure(data, facets=True) == pytest.approx(4)


def test_curved_cells_must_share_the_nodes_of_their_edges(shared_path):
    x = [[0, 0], [2, 0], [0, 2], [2, 2], [1, 0], [1, 1], [0, 1], [2, 1], [1, 2], [1, 1]]
    nodes = "".join(f"{i}, {a}, {b}\n" for i, (a, b) in enumerate(x))
    text = f"*Node\n{nodes}*Element, type=CPS6\n1, 0, 1, 2, 4, 5, 6\n2, 1, 3, 2, 7, 8, 9\n"
    with pytest.raises(ValueError, match="do not share"):
        gofd.read_mesh(write(shared_path / "m.inp", text), WORLD, keep_cells=True)


@pytest.mark.serial
def test_xdmf_prefers_tags_to_whole_floats_on_the_cells(tmp_path):
    def grid(name, values, geometry=""):
        return f"""<Grid Name="{name}"><Topology TopologyType="Triangle"><DataItem>0 1 2 0 2 3
        </DataItem></Topology>{geometry}<Attribute Name="{name}" Center="Cell"><DataItem>{values}
        </DataItem></Attribute></Grid>"""

    square = '<Geometry GeometryType="XY"><DataItem>0 0 3 0 1 1 0 1</DataItem></Geometry>'
    for more, area in (("", 1.5), (grid("tags", "2 1"), 0.5)):
        text = f"<Xdmf><Domain>{grid('u', '1.0 2.0', square)}{more}</Domain></Xdmf>"
        assert measure(gofd.read_mesh(write(tmp_path / "m.xdmf", text), WORLD), 1) == area


GRIDS = "GRID,1,,0.,0.\nGRID,2,,1.,0.\nGRID,3,,0.,1.\nCTRIA3,1,1,1,2,3\n"
VTK = "# vtk DataFile Version 2.0\n\nASCII\nDATASET {}\nPOINTS 4 float\n0 0 0 1 0 0 0 1 0 1 1 0\n"
MEDIT = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 1 0 0 0 1 0 Triangles {} 1 2 3 0 "
REFUSALS = [
    ("m.inp", PART + "*NGEN\n1, 4\n", r"\*NGEN"),
    ("m.inp", "*SYSTEM\n1., 0., 0.\n" + PART, r"\*SYSTEM"),
    ("m.inp", PART.replace("*Node", "*Node, system=C"), r"\*NODE with a SYSTEM"),
    ("m.inp", PART.replace("SPRING2", "U7"), "type U7"),
    ("m.inp", PART.replace("2, 1, 3, 4", "2, 1, 3"), "CPS3 elements do not have 3 nodes"),
    ("m.inp", PART.replace("2., 1.", "2,0, 1,5"), "decimal points"),
    ("m.inp", PART.replace("*End Part", ""), r"no \*END PART"),
    ("m.inp", PART + "*Include, input=gone.inp", "gone.inp, which is missing"),
    ("m.k", "*KEYWORD\n*NODE\n", "LS-DYNA"),
    ("m.bdf", GRIDS.replace("GRID,3,", "GRID,3,7"), "GRID 3 lies in the coordinate frame 7"),
    ("m.bdf", GRIDS.replace(".", ",5"), "GRID 1 .* decimal point"),
    ("m.bdf", GRIDS + "CTRIA3,2,1,2,3,9\n", "lacks the GRID 9"),
    ("m.bdf", GRIDS + "GRDSET,,7\n", "coordinate frame 7"),
    ("m.bdf", GRIDS + "=,*1,=,*1,*1,*1\n", "card ="),
    ("m.bdf", GRIDS + "CTRIA6,2,1,1,2,3,,1\n", "CTRIA6 2 lacks"),
    ("m.bdf", GRIDS + "CHEXA2,2,1\n", "type CHEXA2"),
    ("m.dat", GRIDS + "CQAXI,2,1\n", "type CQAXI"),
    ("m.bdf", GRIDS + "GRID 4 0 1. 1.\n", "neither fixed nor free"),
    ("m.bdf", "BEGIN BULK\n" + GRIDS, "no ENDDATA"),
    ("m.bdf", GRIDS + "BEGIN SUPER=2\n", "BEGIN SUPER=2"),
    ("m.mesh", MEDIT.format(2), "announces 2 Triangles, but holds 1"),
    ("m.mesh", MEDIT.format(1) + "TrianglesP2 1 1 2 3 1 2 3 0", "type TrianglesP2"),
    ("m.vtk", VTK.format("POLYDATA") + "POLYGONS 1 4\n3 0 1 2\n", "POLYDATA.*Append Datasets"),
    (
        "m.vtk",
        VTK.format("UNSTRUCTURED_GRID") + "CELLS 2 9\n3 0 1 2\n4 0 1 2 3\nCELL_TYPES 2\n5 6\n",
        "type 6",
    ),
    ("m.vtu", '<VTKFile type="UnstructuredGrid" compressor="vtkLZ4DataCompressor"/>', "LZ4"),
    ("m.su2", "NZONE= 2\n" + 2 * "NDIME= 2\nNPOIN= 1\n0 0\n", "several zones"),
    ("m.msh", '(0 "")\n(10 (1 1 2 1 2)(\n0 0\n1 0\n))\n(13 (2 1 1 3 2)(\n1 2 1 0\n))\n', "Fluent"),
    ("m.e", b"CDF\x05", "CDF-5.*nccopy"),
    ("m.inp", PART + "*ELGEN\n1, 2\n", r"\*ELGEN.*Abaqus/CAE"),
]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        pytest.param(*x, marks=[pytest.mark.slow] * (i % 4 > 0), id=str(i))
        for i, x in enumerate(REFUSALS)
    ],
)
def test_what_is_not_honoured_is_refused_by_name(shared_path, name, content, cause):
    with pytest.raises(ValueError, match=f"Cannot use {shared_path / name}: .*{cause}"):
        gofd.read_mesh(write(shared_path / name, content), WORLD)
