"""The geometry on which forms are assembled, which must be that of their operators."""

from collections.abc import Sequence

from dolfinx_gofd.schemes.scheme import Scheme


class Frame:
    """A block in which the mesh has the shape that some schemes assume. Entering is collective.

    The paper's scheme takes curved cells for straight ones, so there they are straightened.

    Args:
        schemes: The schemes.
        has_forms: Whether anything in the block is assembled on the mesh.
    """

    def __init__(self, schemes: Sequence[Scheme], has_forms: bool = True) -> None:
        self._schemes, self._has_forms = list(dict.fromkeys(schemes)), has_forms
        curved = [s for s in self._schemes if s.cells.straightened is not None]
        if len({scheme.follows_curves for scheme in curved}) > 1:
            raise ValueError(
                'On a curved mesh, scheme="linear" has straight cells and the others do not, so '
                "they cannot share a form. Use one of the others for every term."
            )
        self._cells = next((s.cells for s in curved if not s.follows_curves), None)
        self._depth = 0

    def __enter__(self) -> None:
        if not self._depth:
            for scheme in self._schemes:
                scheme.require_unmoved(strictly=self._has_forms)
            if self._cells:
                self._cells.mesh.geometry.x[:] = self._cells.straightened
        self._depth += 1

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        if self._cells and not self._depth:
            self._cells.mesh.geometry.x[:] = self._cells.geometry
