"""Writers of mesh files, each from its format's specification, with all its liberties."""

import base64
import gzip
import itertools
import zlib
from typing import NamedTuple

import numpy as np
from scipy.io import netcdf_file

# By kind, in VTK's order: the cells of the unit square or cube, and the corners of a cell's facets.
CELLS = {
    "triangle": [[0, 1, 2], [0, 2, 3]],
    "quad": [[0, 1, 2, 3]],
    "tetra": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
    "hexahedron": [[0, 1, 2, 3, 4, 5, 6, 7]],
}
SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [
        [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7],
    ],
}  # fmt: skip
CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
FACETS = {"triangle": "line", "quad": "line", "tetra": "triangle", "hexahedron": "quad"}
VTK = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}


class Sample(NamedTuple):
    """A box of uneven slabs. Its cells have the tags 1 and 2, and its side x = 0 has the tag 3."""

    kind: str
    x: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    sides: np.ndarray
    measures: tuple

    @property
    def dim(self):
        return self.x.shape[1]

    @property
    def points(self):
        return np.pad(self.x, ((0, 0), (0, 3 - self.dim))).tolist()

    @property
    def facets(self):
        return self.cells[self.sides[:, :1], np.array(SIDES[self.kind])[self.sides[:, 1]]]

    def blocks(self, rng):
        """Runs of cells with one tag, and the facets, in any order: their kind, nodes and tag."""
        found = [(FACETS[self.kind], self.facets, 3)]
        for tag in (1, 2):
            found += [(self.kind, x, tag) for x in np.array_split(self.cells[self.tags == tag], 2)]
        return [found[i] for i in rng.permutation(len(found))]

    def elements(self, rng):
        return [(kind, row, tag) for kind, rows, tag in self.blocks(rng) for row in rows]


def sample(kind, rng):
    dim = 2 if FACETS[kind] == "line" else 3
    # Sixteenths, which fixed fields and single precision hold exactly.
    axes = [np.append(0, rng.integers(3, 30, 3).cumsum()) / 16 for _ in range(dim)]
    numbers = rng.permutation(4**dim).reshape((4,) * dim)
    x = np.empty((numbers.size, dim))
    x[numbers] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    boxes = np.array(list(itertools.product(range(3), repeat=dim)))
    corners = numbers[*(boxes[:, None] + CORNERS[: 2**dim, :dim]).transpose(2, 0, 1)]
    cells = corners[:, CELLS[kind]].reshape(-1, len(CELLS[kind][0]))
    tags = np.repeat(np.where(boxes[:, 0] == 0, 1, 2), len(CELLS[kind]))
    sides = np.argwhere((x[cells[:, SIDES[kind]], 0] == 0).all(axis=2))
    area = np.prod([axis[-1] for axis in axes[1:]])
    measures = area * axes[0][1], area * (axes[0][-1] - axes[0][1]), area
    return Sample(kind, x, cells, tags, sides, measures)


def join(*items, by=" "):
    return by.join(str(x) for item in items for x in (item if np.ndim(item) else [item]))


def roughen(rng, lines, comment=None):
    """The text, with blank lines and comments among its lines, and either kind of line end."""
    extras = ["", "  ", *[f"{comment} 1 2 3, remark"] * bool(comment)]
    rough = [x for line in lines for x in [line, *rng.choice(extras, rng.binomial(1, 0.2))]]
    return rng.choice(["\n", "\r\n"]).join([*rough, ""]).encode()


def recase(rng, word):
    return [word, word.lower(), word.upper()][rng.integers(3)]


def abaqus(m, rng):
    types = {
        "line": ["T2D2", "B21", "DC1D2"],
        "triangle": ["CPE3", "DC2D3", "S3R", "CAX3H"],
        "quad": ["CPE4R", "CAX4", "M3D4", "S4R5"],
        "tetra": ["C3D4", "DC3D4", "C3D4H"],
        "hexahedron": ["C3D8R", "AC3D8", "SC8R"],
    }
    labels, lines, first = 7 + 3 * rng.permutation(len(m.x)), ["*Heading", "A box"], 1
    for part in np.array_split(np.arange(len(m.x)), 3):
        lines += [recase(rng, "*Node"), *(join(labels[i], m.x[i], by=", ") for i in part)]
    sets = {1: [], 2: [], 3: []}
    for kind, rows, tag in m.blocks(rng):
        lines.append(recase(rng, f"*Element, type={rng.choice(types[kind])}"))
        for i, row in enumerate(labels[rows], first):
            cut = rng.integers(2, 9) if kind != "line" else 9
            lines += filter(None, [join(i, row[:cut], "", by=","), join(row[cut:], by=",")])
        sets[tag].append((first, first + len(rows) - 1))
        first += len(rows) + 5
    for tag, ranges in sets.items():
        for low, high in ranges:
            if rng.random() < 0.5:
                lines += [recase(rng, f"*Elset, elset=s{tag}, generate"), f"{low}, {high}"]
            else:
                lines += [recase(rng, f"*Elset, elset=s{tag}"), join(range(low, high + 1), by=",")]
    return roughen(rng, [*lines, "*Nset, nset=all, generate", "1, 9", "*Node Print", "U"], "**")


def nastran(m, rng):
    def card(name, *fields):
        style = rng.choice(["free", "small", "large"])
        count, name = 4 if style == "large" else 8, recase(rng, name)
        for i in range(0, len(fields), count):
            row = list(map(str, fields[i : i + count]))
            if style == "free":
                yield join("" if i else name, row, by=",")
            elif style == "small":
                yield f"{'+' if i else name:8}" + join([f"{x:>8}" for x in row], by="")
            else:
                yield f"{('' if i else name) + '*':8}" + join([f"{x:16}" for x in row], by="")

    names = {"line": "CROD", "triangle": "CTRIA3", "quad": "CQUAD4", "tetra": "CTETRA"}
    cards = [card("GRID", 10 + i, "", *point) for i, point in enumerate(m.points)]
    for i, (kind, row, tag) in enumerate(m.elements(rng), 1):
        angle = [30.0] * (kind in ("triangle", "quad"))
        cards.append(card(names.get(kind, "CHEXA"), i, tag, *(10 + row), *angle))
    lines = [line for i in rng.permutation(len(cards)) for line in cards[i]]
    if rng.random() < 0.5:
        lines = ["SOL 101", "CEND", recase(rng, "BEGIN BULK"), *lines, "MAT1,1,2.1+5", "ENDDATA"]
    return roughen(rng, lines, "$")


def medit(m, rng):
    names = {"line": "Edges", "triangle": "Triangles", "quad": "Quadrilaterals"}
    names |= {"tetra": "Tetrahedra", "hexahedron": "Hexahedra"}

    def section(name, rows):
        return [recase(rng, name) + rng.choice([" ", "\n"]) + str(len(rows)), *rows]

    lines = ["MeshVersionFormatted 2", f"Dimension\n{m.dim}", 'Identifier\n"Edges 3 by hand"']
    lines += section("Vertices", [join(point, 0) for point in m.x])
    for kind, rows, tag in m.blocks(rng):
        lines += section(names[kind], [join(1 + row, tag) for row in rows])
        lines += section("RequiredEdges", ["1"]) + section("SubDomainFromGeom", ["2 1 1 0"])
    return roughen(rng, [*lines, "End"], "#")


def netgen(m, rng):
    lines = [
        "mesh3d",
        "dimension",
        str(m.dim),
        "geomtype",
        "0",
        "facedescriptors",
        "1",
        "1 1 0 1 1",
    ]
    for kind, rows, tag in m.blocks(rng):
        if kind == "line" and rng.random() < 0.5:
            name, table = "edgesegmentsgi3", [join(1 + x, "-1 -1 0 1", tag - 1) for x in rows]
        elif kind == "line":
            name, table = (
                "edgesegmentsgi2",
                [join(tag, 0, 1 + x, "-1 -1 0 0 1 0 1 0") for x in rows],
            )
        elif kind in ("triangle", "quad"):
            name, table = "surfaceelements", [join(1, tag, 0, 0, len(x), 1 + x) for x in rows]
        else:
            name, table = "volumeelements", [join(tag, len(x), 1 + x) for x in rows]
        lines += [recase(rng, name), str(len(rows)), *table]
    lines += ["points", str(len(m.x)), *map(join, m.points), "materials", "2", "1 s1", "2 s2"]
    return roughen(rng, [*lines, "bcnames", "3", "1", "2", "3 s3", "endmesh", "csgsurfaces 0"], "#")


def su2(m, rng):
    lines = [f"NDIME= {m.dim}", recase(rng, f"NELEM= {len(m.cells)}")]
    lines += [join(VTK[m.kind], row, i, by="\t") for i, row in enumerate(m.cells)]
    lines += [f"NPOIN={len(m.x)}", *(join(point, i) for i, point in enumerate(m.x)), "NMARK= 3"]
    for name, rows in (("s1", []), ("s2", []), ("s3", m.facets)):
        lines += [f"MARKER_TAG= {name}", recase(rng, f"MARKER_ELEMS= {len(rows)}")]
        lines += [join(VTK[FACETS[m.kind]], row) for row in rows]
    return roughen(rng, lines, "%")


def vtk(m, rng):
    kinds, rows, tags = zip(*m.elements(rng), strict=True)
    lines = [recase(rng, "DATASET UNSTRUCTURED_GRID"), "FIELD FieldData 1\nnote 1 1 string\nhi"]
    lines.append(recase(rng, f"POINTS {len(m.x)} float"))
    lines += [*map(join, m.points), f"CELLS {len(rows)} {len(rows) + sum(map(len, rows))}"]
    lines += [*(join(len(row), row) for row in rows), recase(rng, f"CELL_TYPES {len(rows)}")]
    lines += [join([VTK[kind] for kind in kinds]), f"POINT_DATA {len(m.x)}", "NORMALS n float"]
    lines += [*["0 0 1"] * len(m.x), f"CELL_DATA {len(rows)}"]
    lines += [f"SCALARS part {rng.choice(['int', 'double'])}\nLOOKUP_TABLE default", join(tags)]
    return b"# vtk DataFile Version 3.0\n\nASCII\n" + roughen(rng, lines)


def vtu(m, rng, storage=None):
    storage, appended = storage or rng.choice(["ascii", "raw", "zlib", "base64"]), bytearray()

    def array(name, values, more=""):
        values = np.ravel(values)
        start = f'<DataArray type="{values.dtype.name.title()}" Name="{name}" {more}'
        if storage == "ascii":
            return f'{start} format="ascii">{join(values)}</DataArray>'
        header, data, offset = [values.nbytes], values.tobytes(), len(appended)
        if storage == "zlib":
            data = zlib.compress(data)
            header = [1, values.nbytes, values.nbytes, len(data)]
        data = np.array(header, "<u4").tobytes() + data
        appended.extend(base64.b64encode(data) if storage == "base64" else data)
        return f'{start} format="appended" offset="{offset}   "/>'

    compressor = 'compressor="vtkZLibDataCompressor"' * (storage == "zlib")
    lines = [
        f'<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" {compressor}>'
    ]
    lines += ["<UnstructuredGrid>", '<Piece NumberOfPoints="0" NumberOfCells="0"/>']
    for kind, rows, tag in m.blocks(rng):
        used, nodes = np.unique(rows, return_inverse=True)
        lines += [
            f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="{len(rows)}"><Points>',
            array("x", np.array(m.points)[used], 'NumberOfComponents="3"'),
            f"</Points><Cells>{array('connectivity', nodes)}",
            array("offsets", rows.shape[1] * np.arange(1, len(rows) + 1)),
            f"{array('types', [VTK[kind]] * len(rows))}</Cells><!-- remark --><CellData>",
            array("u", rng.random(len(rows))) + array("part", [float(tag)] * len(rows)),
            "</CellData></Piece>",
        ]
    content = roughen(rng, [*lines, "</UnstructuredGrid>"])
    if appended:
        encoding = b"base64" if storage == "base64" else b"raw"
        content += b'<AppendedData encoding="%s">\n_%s\n</AppendedData>' % (encoding, appended)
    return content + b"</VTKFile>"


def kratos(m, rng):
    labels, lines = 5 + 2 * rng.permutation(len(m.x)), ["Begin Properties 1", "End Properties"]
    for part in np.array_split(np.arange(len(m.x)), 2):
        lines += [recase(rng, "Begin Nodes"), *(join(labels[i], m.points[i]) for i in part)]
        lines.append("End Nodes")
    for kind, rows, tag in m.blocks(rng):
        word = "Element" if kind == m.kind else "Condition"
        lines.append(f"Begin {word}s {word}{m.dim}D{rows.shape[1]}N// GUI group")
        lines += [*(join(i, tag, row) for i, row in enumerate(labels[rows], 1)), f"End {word}s"]
    return roughen(rng, lines, "//")


def avs(m, rng):
    names = {"triangle": "tri", "tetra": "tet", "hexahedron": "hex"}
    rows = [
        join(i, tag, names.get(kind, kind), 1 + row)
        for i, (kind, row, tag) in enumerate(m.elements(rng), 1)
    ]
    points = [join(i, point) for i, point in enumerate(m.points, 1)]
    return roughen(rng, [f"{len(m.x)} {len(rows)} 0 0 0", *points, *rows], "#")


def flac3d(m, rng):
    order = [0, 1, 3, 4, 2, 7, 5, 6] if m.kind == "hexahedron" else [0, 1, 2, 3]
    lines = ["* GRIDPOINTS", *(join("G", i, point) for i, point in enumerate(m.points, 1))]
    zone, face = ("Z B8", "F Q4") if m.kind == "hexahedron" else ("Z T4", "F T3")
    lines += [join(zone, i, 1 + row[order]) for i, row in enumerate(m.cells, 1)]
    lines += [join(face, i, 1 + row) for i, row in enumerate(m.facets, 1)]
    groups = [f'FGROUP "s3" SLOT 1\n {join(range(1, len(m.facets) + 1))}']
    groups += [f'ZGROUP "s{t}" SLOT 1\n {join(1 + np.flatnonzero(m.tags == t))}' for t in (1, 2)]
    return roughen(rng, lines + groups, "*")


def obj(m, rng):
    lines = [*(join("v", point) for point in m.points), "vn 0 0 1"]
    for tag in (1, 2):
        lines += ["g unused"] * (tag == 1) + [f"g s{tag}"]
        lines += [join("f", [f"{i}//1" for i in row - len(m.x)]) for row in m.cells[m.tags == tag]]
    return roughen(rng, lines, "#")


def off(m, rng):
    lines = ["OFF", f"{len(m.x)}  {len(m.cells)} 0", *map(join, m.points)]
    return roughen(rng, lines + [join(len(row), row, "255 0 0") for row in m.cells], "#")


def ply(m, rng):
    lines = ["format ascii 1.0", f"element vertex {len(m.x)}"]
    lines += [*(f"property float {axis}" for axis in "xyz"), f"element face {len(m.cells)}"]
    lines += ["property list uchar int vertex_indices", "property int part", "end_header"]
    rows = [join(len(row), row, tag) for row, tag in zip(m.cells, m.tags, strict=True)]
    return b"ply\n" + roughen(rng, [*lines, *map(join, m.points), *rows], "comment")


def stl(m, rng):
    lines = []
    for tag in (1, 2):
        lines.append(f"solid s{tag}")
        for corners in np.array(m.points)[m.cells[m.tags == tag]]:
            lines += ["facet normal 0 0 1", " outer loop", *(join("  vertex", x) for x in corners)]
            lines += [" endloop", "endfacet"]
        lines.append("endsolid")
    return roughen(rng, [recase(rng, line) for line in lines])


def exodus_variables(x, blocks, side_sets):
    """For blocks (type, nodes, number, name) and side sets (pairs, number, name), all from zero."""

    def names(items):
        return np.array([list(item[-1].ljust(33, "\0")) for item in items], "S1")

    variables = {f"coord{axis}": values for axis, values in zip("xyz", x.T, strict=False)}
    variables |= {f"connect{i}": 1 + np.int32(block[1]) for i, block in enumerate(blocks, 1)}
    for i, (pairs, *_) in enumerate(side_sets, 1):
        variables[f"elem_ss{i}"], variables[f"side_ss{i}"] = 1 + np.int32(pairs).T
    for prefix, items in (("eb", blocks), ("ss", side_sets)):
        if items:
            variables[f"{prefix}_prop1"] = np.int32([item[-2] for item in items])
            variables[f"{prefix}_names"] = names(items)
    return variables


def write_exodus(path, x, blocks, side_sets=(), **dimensions):
    with netcdf_file(path, "w", version=2) as file:
        for name, size in ({"num_elem": sum(len(b[1]) for b in blocks)} | dimensions).items():
            file.createDimension(name, size)
        for name, values in exodus_variables(x, blocks, side_sets).items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, values.dtype, axes)[:] = values
        for i, block in enumerate(blocks, 1):
            file.variables[f"connect{i}"].elem_type = block[0]
    return path


def exodus_parts(m, rng):
    name = {"triangle": "TRI3", "quad": "QUAD", "tetra": "TETRA4", "hexahedron": "HEX8"}[m.kind]
    order = np.argsort(-m.tags, kind="stable")
    blocks = [(recase(rng, name), m.cells[m.tags == tag], tag, f"s{tag}") for tag in (2, 1)]
    sides = np.column_stack([np.argsort(order)[m.sides[:, 0]], m.sides[:, 1]])
    return m.x, blocks, [(sides, 3, "s3")]


def netgen_zipped(m, rng):
    return gzip.compress(netgen(m, rng))
