# From the checkout: rattler-build build --recipe conda
package:
  name: dolfinx-gofd
  version: 0.1.0

source:
  path: ..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .

requirements:
  host:
    - python 3.12.*
    - pip
    - setuptools >=77
  run:
    - python >=3.12
    - fenics-dolfinx >=0.10,<0.12
    - h5py >=3.10
    - matplotlib-base >=3.8
    - meshio >=5.3.5
    - mpi4py
    - numba >=0.60
    - numpy >=2
    - petsc4py
    - python-gmsh >=4.13
    - scipy >=1.13
    - slepc4py

tests:
  - requirements:
      run:
        - mpich
    files:
      recipe:
        - check_installation.py
    script:
      - python -m dolfinx_gofd --help
      - python check_installation.py
      - mpirun -n 2 python check_installation.py

about:
  summary: The integral fractional Laplacian for DOLFINx, by grid-overlay finite differences
  license: MIT
  license_file: LICENSE
