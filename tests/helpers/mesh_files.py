"""Writing mesh files, and measuring what was read."""

import pickle

import gmsh
import ufl
from dolfinx import fem
from launch import run_python
from meshes import WORLD


def run_apart(folder, code, **names):
    """Run code that needs h5py, whose HDF5 cannot share a process with that of DOLFINx's wheel."""
    (folder / "names.pickle").write_bytes(pickle.dumps(names))
    start = "import h5py, pickle; globals().update(pickle.load(open('names.pickle', 'rb')))"
    run_python("-c", f"{start}\n{code}", cwd=folder)


def write(path, content):
    if WORLD.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    WORLD.Barrier()
    return path


def save_model(path, build, dim, groups=None, partitions=0, **options):
    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        for name, (group_dim, entities, tag) in (groups or {}).items():
            gmsh.model.addPhysicalGroup(group_dim, entities, tag, name)
        for name, value in ({"MeshSizeMax": 0.3} | options).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
        gmsh.finalize()
    WORLD.Barrier()
    return path


def measure(data, tag=None, facets=False):
    tags = data.facet_tags if facets else data.cell_tags
    dx = (ufl.ds if facets else ufl.dx)(data.mesh, subdomain_data=tags)
    return WORLD.allreduce(fem.assemble_scalar(fem.form(1 * (dx if tag is None else dx(tag)))))
