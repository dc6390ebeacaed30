"""A file of each format that the third release read, with what it found there."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from release.common import COMM
from release.recorded import MESH_FILES

import dolfinx_gofd as gofd


def describe(data):
    """Return the mesh's measure, that of each tag of cells and of facets, and the named groups."""
    msh = data.mesh
    found = [round(gofd.assemble(1 * ufl.dx(msh)).real, 9)]
    for measure, tags in ((ufl.dx, data.cell_tags), (ufl.ds, data.facet_tags)):
        values = np.unique(np.concatenate(COMM.allgather(tags.values))).tolist() if tags else []
        sizes = [gofd.assemble(1 * measure(msh, subdomain_data=tags)(tag)).real for tag in values]
        found.append({tag: round(size, 9) for tag, size in zip(values, sizes, strict=True)})
    return *found, {name: tuple(group) for name, group in data.physical_groups.items()}


@pytest.mark.parametrize("name", MESH_FILES)
def test_mesh_file_stays_readable(name):
    *measures, groups = describe(gofd.read_mesh(Path(__file__).parent / "meshes" / name, COMM))
    *recorded_measures, recorded_groups = MESH_FILES[name]
    assert measures == [pytest.approx(measure) for measure in recorded_measures]
    assert groups.items() >= recorded_groups.items()
