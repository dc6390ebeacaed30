# The environment of ./run. conda-forge rebuilds its compiled packages together, so they are pinned
# by their minor version, and DOLFINx's build chooses the versions of PETSc, SLEPc, MPICH and HDF5.
name: dolfinx-gofd
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - h5py=3.16
  - matplotlib-base=3.11
  - meshio=5.3.5
  - numba=0.68
  - numpy=2.5
  - python-gmsh=4.15
  - scipy=1.18
  # For the checks
  - actionlint=1.7
  - pip
  - pytest=9.1
  - pytest-xdist=3.8
  - rattler-build=0.63
  - setuptools>=77
  - shellcheck=0.11
  # As in requirements.txt, so that both environments judge the code alike.
  - pip:
      - mypy==2.5.0
      - ruff==0.17.8
