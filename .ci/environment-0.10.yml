# The oldest DOLFINx that is supported, for GOFD_ENV=conda-0.10.
name: dolfinx-gofd-0.10
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.10
  - mpich
  - petsc=*=real*
  - h5py=3.16
  - matplotlib-base=3.11
  - meshio=5.3.5
  - numba=0.68
  - numpy=2.5
  - python-gmsh=4.15
  - scipy=1.18
  - pytest=9.1
  - pytest-xdist=3.8
