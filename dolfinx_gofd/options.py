"""PETSc options that hold for one object, and only while it may read them."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_serial_numbers = itertools.count()


class ScopedOptions:
    """Options under one prefix: the given ones, then the database's own, then the defaults.

    Args:
        prefix: The options prefix. By default, one that no other object has.
        given: Options, without the prefix, that override all others.
    """

    def __init__(self, prefix: str | None, given: Mapping[str, Any] | None = None) -> None:
        if prefix is not None and not isinstance(prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string, not {prefix!r}.")
        if prefix and (not prefix[0].isalpha() or len(prefix.split()) > 1):
            raise ValueError(
                f"petsc_options_prefix must start with a letter and have no spaces: {prefix!r}."
            )
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"petsc_options must be a dict, not {type(given).__name__}.")
        self.prefix = f"gofd_{next(_serial_numbers)}_" if prefix is None else prefix
        self.defaults: dict[str, Any] = {}
        self._given = {str(name).lstrip("-"): value for name, value in (given or {}).items()}

    def chosen(self, name: str) -> Any:
        """The user's value for an option, or None. Call it outside ``active``."""
        database = PETSc.Options(self.prefix)
        return self._given.get(name, database.getString(name) if name in database else None)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into the database, and restore it afterwards.

        Sub-solvers read their options at set-up, so this must surround solves too.
        """
        database = PETSc.Options(self.prefix)
        values = {k: v for k, v in self.defaults.items() if k not in database} | self._given
        previous = {name: database.getString(name) for name in values if name in database}
        try:
            for name, value in values.items():
                database[name] = value
            yield
        finally:
            for name in values:
                del database[name]
            for name, value in previous.items():
                database[name] = value or None
