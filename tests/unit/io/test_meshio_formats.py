"""Mesh files of other programs, made here by meshio or by hand."""

import codecs

import meshes
import meshio
import numpy as np
import pytest
from mesh_files import measure, run_apart, write
from meshes import WORLD

import dolfinx_gofd as gofd

pytestmark = pytest.mark.serial

# A square of side 2 about a central node, with one node that no cell uses.
X = np.array([[0, 0], [2, 0], [9, 9], [2, 2], [0, 2], [1, 1]], float)
CELLS, CELL_TAGS = np.array([[0, 1, 5], [1, 3, 5], [3, 4, 5], [4, 0, 5]]), np.array([1, 1, 1, 2])
EDGES, EDGE_TAGS = np.array([[0, 1], [3, 4]]), np.array([3, 3])


def check(path, facets=True, cells=(3, 1)):
    data = gofd.read_mesh(path, WORLD)
    assert (measure(data), measure(data, 1), measure(data, 2)) == pytest.approx((4, *cells))
    assert measure(data, 3, facets=True) == pytest.approx(4) if facets else data.facet_tags is None
    return data


def square(facets=True, **more):
    blocks = [("triangle", CELLS), ("line", EDGES)][: 1 + facets]
    tags = [CELL_TAGS, EDGE_TAGS][: 1 + facets]
    data = {"gmsh:geometrical": [0 * t + 9 for t in tags], "area": [0.5 * t for t in tags]}
    return meshio.Mesh(
        np.pad(X, ((0, 0), (0, 1))), blocks, cell_data={"marks": tags} | data, **more
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.xdmf", {}),
        ("m.xdmf", {"data_format": "XML"}),
        ("m.xdmf", {"data_format": "Binary"}),
        ("m.vtu", {}),
        ("m.vtk", {}),
        ("m.vtk", {"binary": False}),
        ("m.mesh", {}),
        ("medit.msh", {"file_format": "medit"}),
    ],
)
def test_files_from_meshio(tmp_path, name, options, capfd):
    run_apart(tmp_path, f"square.write({name!r}, **{options})", square=square())
    check(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_abaqus_sets_become_groups(tmp_path, monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0"}.items():
        monkeypatch.setenv(name, value)
    sets = {"lake": [[0, 1, 2], []], "bay": [[3], []], "shore": [[], [0, 1]]}
    square(cell_sets={k: [np.array(a, int) for a in v] for k, v in sets.items()}).write(
        tmp_path / "m.inp"
    )
    text = (tmp_path / "m.inp").read_text()
    write(
        tmp_path / "m.inp",
        codecs.BOM_UTF8 + text.replace("bay", "baía").replace("\n", "\r\n").encode(),
    )
    assert check(tmp_path / "m.inp").physical_groups == {
        "lake": (2, 1),
        "baía": (2, 2),
        "shore": (1, 3),
    }


def test_dolfin_xml_with_markers_inside_and_beside(tmp_path):
    meshio.Mesh(X, [("triangle", CELLS)], cell_data={"physical_region": [CELL_TAGS]}).write(
        tmp_path / "m.xml"
    )
    check(tmp_path / "m.xml", facets=False)
    values = "".join(f'<value cell_index="{c}" local_entity="2" value="3"/>' for c in (0, 2))
    values = f'<mesh_value_collection type="uint" dim="1">{values}</mesh_value_collection>'
    domains = f"<domains>{values}</domains>"
    write(
        tmp_path / "m.xml", (tmp_path / "m.xml").read_text().replace("</mesh>", f"{domains}</mesh>")
    )
    check(tmp_path / "m.xml")


def test_triangle_and_tetgen(tmp_path):
    for suffix, header, rows in [
        ("node", "6 2 0 0", X),
        ("ele", "4 3 1", np.column_stack([CELLS + 1, CELL_TAGS])),
        ("edge", "2 1", np.column_stack([EDGES + 1, EDGE_TAGS])),
    ]:
        table = np.column_stack([1 + np.arange(len(rows)), rows])
        np.savetxt(
            tmp_path / f"m.1.{suffix}", table, "%g", header=f"# made here\n{header}", comments=""
        )
    check(tmp_path / "m.1.ele")
    check((tmp_path / "m.1.node").rename(tmp_path / "m.1.NODE"))
    x, cells = meshes.ball_arrays(3, 0.5)
    meshio.Mesh(x, [("tetra", cells)], cell_data={"tetgen:ref": [np.full(len(cells), 6)]}).write(
        tmp_path / "b.node"
    )
    volume = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]])).sum() / 6
    assert measure(gofd.read_mesh(tmp_path / "b.node", WORLD), 6) == pytest.approx(volume)


def test_legacy_fenics_series_with_a_checkpoint(tmp_path):
    arrays = {"x": X, "cells": CELLS, "edges": EDGES, "u": np.ones(4), "f": EDGE_TAGS}
    arrays["c"] = np.where(CELL_TAGS == 2, 2**64 - 1, CELL_TAGS.astype(np.uint64))
    run_apart(tmp_path, "with h5py.File('u.h5', 'w') as file: file.update(arrays)", arrays=arrays)

    def item(name):
        return f'<DataItem Format="HDF">u.h5:/{name}</DataItem>'

    def attribute(name, centre="Cell"):
        return f'<Attribute Name="{name}" Center="{centre}">{item(name)}</Attribute>'

    step = f'<Grid Name="mesh"><Topology TopologyType="triangle">{item("cells")}</Topology>'
    step += f"<Geometry>{item('x')}</Geometry>{attribute('u')}{attribute('c')}"
    step += f"{attribute('u', 'Other')}</Grid>"
    facets = (
        f'<Grid><Topology TopologyType="PolyLine" NodesPerElement="2">{item("edges")}</Topology>'
    )
    facets += (
        f'<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>{attribute("f")}</Grid>'
    )
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{2 * step}</Grid>'
    check(
        write(tmp_path / "u.xdmf", f"<Xdmf><Domain>{series}{facets}</Domain></Xdmf>"), cells=(3, 0)
    )


def test_curved_cells_in_vtk_order(tmp_path):
    x, cells = meshes.generate(meshes.sphere, 3, 0.5, order=2)
    meshio.Mesh(x, [("tetra10", cells[:, [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]])]).write(
        tmp_path / "m.vtu"
    )
    data = gofd.read_mesh(tmp_path / "m.vtu", WORLD, keep_cells=True)
    assert measure(data) == pytest.approx(4 * np.pi / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "MFEM.*VTK"),
        ("m.msh", "$NOD\n1\n1 0 0 0\n$ENDNOD\n", "MSH 1.*msh41"),
        ("m.xdmf", "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("m.h5", b"\x89HDF\r\n\x1a\n", "HDF5.*xdmf"),
        ("m.dat", "1 2 3\n", "not known.*MSH 4.1"),
        ("m.vtu", '<VTKFile type="UnstructuredGrid"><Unstr', "VTU reader cannot read"),
        ("m.node", "1 2 0 0\n1 0 0\n", "m.ele is missing"),
        (
            "m.mesh",
            "MeshVersionFormatted 2\nDimension 2\nVertices\n1\n0 0 0\nEdges\n1\n1 7 0\nEnd\n",
            "nodes that it lacks",
        ),
    ],
    ids=range(8),
)
def test_other_files_are_named_for_what_they_are(tmp_path, name, content, cause):
    with pytest.raises(ValueError, match=cause):
        gofd.read_mesh(write(tmp_path / name, content), WORLD)
