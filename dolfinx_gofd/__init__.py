"""The integral fractional Laplacian for DOLFINx, by grid-overlay finite differences.

The names in ``__all__`` are the public interface. The submodules are private.
"""

from dolfinx_gofd import _requirements  # noqa: F401

__all__: list[str] = []
