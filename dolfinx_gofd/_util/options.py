"""PETSc options that hold for one object, and only while it may read them."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

_serial_numbers = itertools.count()
_ABSENT = object()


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
        # What the database held, or _ABSENT, under each name that is overwritten at present.
        self._displaced: dict[str, Any] = {}
        self._depth = 0

    def chosen(self, name: str) -> Any:
        """The user's value for an option, or None."""
        value = self._given.get(name, self._in_database(name))
        return None if value is _ABSENT else value

    def has(self, flag: str) -> bool:
        """Whether the user has switched a flag on."""
        with self.active():
            return PETSc.Options(self.prefix).getBool(flag, False)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into the database, and restore it when the outermost block ends.

        Sub-solvers read their options at set-up, so this must surround solves too.
        """
        database = PETSc.Options(self.prefix)
        defaults = {k: v for k, v in self.defaults.items() if self._in_database(k) is _ABSENT}
        self._depth += 1
        try:
            for name, value in (defaults | self._given).items():
                self._displaced[name] = self._in_database(name)
                database[name] = value
            yield
        finally:
            self._depth -= 1
            while self._displaced and not self._depth:
                name, value = self._displaced.popitem()
                del database[name]
                if value is not _ABSENT:
                    database[name] = value or None

    def _in_database(self, name: str) -> Any:
        database = PETSc.Options(self.prefix)
        return self._displaced.get(name, database.getString(name) if name in database else _ABSENT)
