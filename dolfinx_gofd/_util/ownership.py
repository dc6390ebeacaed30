"""When PETSc objects are freed.

Destroying a parallel object is collective. So petsc4py only queues one that is dropped, and
frees it at the next clean-up of its communicator, once all ranks have queued it.
"""

from typing import Any, Self

from mpi4py import MPI
from petsc4py import PETSc

# What the contexts of destroyed shell objects held. PETSc loses track of objects that are
# dropped during a clean-up, so these wait here until it is over.
_released: list[Any] = []


def release_later(obj: PETSc.Object, context: Any) -> None:
    """Keep the context of a shell object, which is being destroyed, until that is safe."""
    if obj.comm.size > 1:
        _released.append(context)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free the objects that have been dropped, and those that they held. Collective."""
    while True:
        _released.clear()
        PETSc.garbage_cleanup(comm)
        if not comm.allreduce(len(_released)):
            return


class Owner:
    """Holds PETSc objects, and other owners, until ``destroy`` or the end of a ``with`` block."""

    def __init__(self) -> None:
        self._owned: list[Any] = []
        self._destroyed = False

    def _own[T](self, item: T, replacing: Any = None) -> T:
        if replacing is not None:
            self._owned = [other for other in self._owned if other is not replacing]
            replacing.destroy()
        self._owned.append(item)
        return item

    def destroy(self) -> None:
        """Free the PETSc objects now. Collective, and safe to repeat."""
        self._destroyed = True
        while self._owned:
            self._owned.pop().destroy()
        _released.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


def require_alive(owner: Owner) -> None:
    """Raise if ``owner`` has been destroyed: PETSc would crash on its objects."""
    if owner._destroyed:
        raise ValueError(
            "This object, or its operator, has been destroyed. Use it before destroy() or "
            "inside its 'with' block."
        )


class Scratch(Owner):
    """Destroys, at the end of a ``with`` block, the temporaries that it was called with."""

    def __call__[T](self, item: T) -> T:
        """Take ownership of ``item``, and return it."""
        return self._own(item)


def destroy_all(*objects: Any) -> None:
    """Destroy PETSc objects now; petsc4py would keep parallel ones until a later clean-up."""
    for item in objects:
        if item is not None:
            item.destroy()
