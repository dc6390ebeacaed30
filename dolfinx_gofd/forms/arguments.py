"""The test and trial functions of users' forms, checked and exchanged for those of the unknown."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_integrable, require_on_mesh, require_ufl_form
from dolfinx_gofd._util.fem_tools import same_space, scalar_type
from dolfinx_gofd._util.ufl_tools import depends_on, is_empty, to_entries
from dolfinx_gofd.forms.parsing import ParsedForm, parse
from dolfinx_gofd.mesh.spaces import create_arguments

# A form, or its blocks as DOLFINx takes them: a list of rows, or a list of lists.
type Blocks = ufl.Form | Sequence


def join_blocks(name: str, blocks: Blocks, place: tuple[int, ...] = ()) -> ufl.Form:
    """One form, in which the part of each argument is the position of its block."""
    if isinstance(blocks, list | tuple):
        forms = [join_blocks(name, x, (*place, i)) for i, x in enumerate(blocks) if x is not None]
        return ufl.Form([integral for form in forms for integral in form.integrals()])
    require_ufl_form(name, blocks)
    if isinstance(blocks, ufl.ZeroBaseForm) and blocks.arguments():
        msh = blocks.arguments()[0].ufl_function_space().mesh
        test, *trial = (to_entries(a)[0] for a in blocks.arguments())
        zero = fem.Constant(msh, np.zeros((), scalar_type(msh)))
        blocks = ufl.inner(zero * (trial[0] if trial else 1), test) * ufl.dx
    if not place or is_empty(blocks):
        return blocks
    found = ufl.algorithms.extract_type(blocks, ufl.Argument)
    if {a.number() for a in found} != set(range(len(place))) or len(found) != len(place):
        raise ValueError(
            f"{name} must be a list of linear forms, or a list of lists of bilinear ones, each "
            "with a single test function. Or else write it as one form on a ufl.MixedFunctionSpace."
        )
    parts = {a: ufl.Argument(a.ufl_function_space(), a.number(), place[a.number()]) for a in found}
    return ufl.replace(blocks, parts)


def find_arguments(form: ufl.Form, number: int) -> dict[int, ufl.Argument]:
    """The test (0) or trial (1) functions of a form, by their parts."""
    every = () if is_empty(form) else ufl.algorithms.extract_type(form, ufl.Argument)
    if not all(isinstance(a.ufl_function_space(), fem.FunctionSpace) for a in every):
        raise TypeError(
            "A trial or test function has no DOLFINx space. To take blocks from a mixed element, "
            "call ufl.extract_blocks with replace_argument=False."
        )
    found = sorted((a for a in every if a.number() == number), key=lambda a: a.part() or 0)
    return {a.part() or 0: a for a in found}


def parse_on(
    name: str, form: Blocks, spaces: Sequence[fem.FunctionSpace], rank: int | None = None
) -> ParsedForm:
    """Parse a form with a test function, and give it the arguments of a product of spaces.

    Args:
        name: What messages call it.
        form: The form.
        spaces: The space of each block.
        rank: The number of arguments of every term; by default a term may have one or two.
    """
    parsed = parse(name, join_blocks(name, form))
    mapping: dict[ufl.Argument, ufl.Argument] = {}
    own = [create_arguments(spaces, number) for number in (0, 1)]
    for piece in parsed.pieces():
        require_on_mesh(name, piece, spaces[0].mesh)
        found = ufl.algorithms.extract_type(piece, ufl.Argument) - set(mapping)
        # In one order on all ranks, since the comparison of spaces is collective.
        for a in sorted(found, key=lambda a: (a.number(), a.part() or 0)):
            block = a.part() if len(spaces) > 1 else 0
            if a.number() > 1 or block not in range(len(spaces)) or not _is_in(a, spaces, block):
                raise ValueError(
                    f"The trial and test functions of {name} must come from op.V, or the space of "
                    "u. For a list of unknowns, take them from a ufl.MixedFunctionSpace of their "
                    "spaces, in the same order."
                )
            mapping[a] = own[a.number()][block]
    if len({(a.number(), a.part()) for a in mapping}) > len(set(mapping.values())):
        raise ValueError(f"{name} has several blocks, so it needs a list with an unknown for each.")
    parsed = parsed.substitute(mapping)
    if parsed.local is not None:
        require_integrable(name, parsed.local)
    return _with_rank(name, parsed, rank, *own)


def _is_in(argument: ufl.Argument, spaces: Sequence[fem.FunctionSpace], block: int) -> bool:
    """A clone of the block's space will do, unless it is the space of another block."""
    W, V = argument.ufl_function_space(), spaces[block]
    is_foreign = W is not V and any(W is other for other in spaces)
    return isinstance(W, fem.FunctionSpace) and not is_foreign and same_space(W, V)


def _with_rank(
    name: str, form: ParsedForm, rank: int | None, tests: list, trials: list
) -> ParsedForm:
    if not all(depends_on(term.v, tests) for term in form.terms) or (
        form.local is not None and not _vanishes(form.local, tests)
    ):
        raise ValueError(f"{name} has a term with no test function. Multiply each term by one.")
    if any(
        depends_on(t.w, tests)
        or (depends_on(t.v, trials) and not t.scheme.is_compact)
        or not _vanishes(t.v, tests)
        for t in form.terms
    ):
        raise ValueError(
            f"Each fractional term of {name} must be linear in a test function in its second "
            "place, and may have a trial function in its first."
        )
    if rank == 1 and any(depends_on(piece, trials) for piece in form.pieces()):
        raise ValueError(
            f"{name} must be a linear form, but it has a trial function. ufl.lhs and ufl.rhs split "
            "a form."
        )
    if rank == 2:
        # A matrix has no use for exterior data, which ufl.extract_blocks leaves in every block.
        form = form._replace(
            terms=tuple(t for t in form.terms if t.w != 0 or depends_on(t.v, trials))
        )
        if not all(depends_on(t.w, trials) or depends_on(t.v, trials) for t in form.terms) or (
            form.local is not None and not _vanishes(form.local, trials)
        ):
            raise ValueError(
                f"{name} must be a bilinear form, but it has a term with no trial function. "
                "ufl.lhs and ufl.rhs split a form."
            )
        functions = [ufl.Coefficient(a.ufl_function_space()) for a in trials]
        form = form.substitute(dict(zip(trials, functions, strict=True)))
        form = form.differentiate(functions, trials)
        if any(depends_on(piece, functions) for piece in form.pieces()):
            raise ValueError(
                f"{name} must be a bilinear form, but it is not linear in its trial function."
            )
    return form


def _vanishes(item: ufl.Form | ufl.core.expr.Expr, arguments: list[ufl.Argument]) -> bool:
    zeros = {a: ufl.zero(*a.ufl_shape) for a in arguments}
    rest = ufl.replace(ufl.algorithms.expand_derivatives(item), zeros)
    return is_empty(rest) or isinstance(rest, ufl.classes.Zero)
