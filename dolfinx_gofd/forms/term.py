"""A fractional term as a UFL form.

The term is the integrand (w + data)("+") · v("-") under an integral type of its own. UFL's
algorithms keep the two sides apart, and treat the exterior data as the affine part that they are.
"""

import numbers
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_gofd._util.checks import require_operand, require_ufl_form
from dolfinx_gofd._util.fem_tools import scalar_type
from dolfinx_gofd._util.ownership import require_alive
from dolfinx_gofd._util.ufl_tools import count_sums, to_entries, without_views
from dolfinx_gofd._util.values import as_expression, is_scalar, require_scalar_shape
from dolfinx_gofd.exterior.data import ExteriorData, split_exterior
from dolfinx_gofd.operators.base import Operator

# This name is what fem.form quotes when it fails on a term.
INTEGRAL_TYPE = "fractional (which only dolfinx_gofd's problems and its assemble can take)"
ufl.register_integral_type(INTEGRAL_TYPE, "fractional")


class Call:
    """One entry of a call op(w, v). It is the metadata of the integral.

    Attributes:
        marker: What stands for the exterior data in w. UFL's caches keep it until Python's next
            collection, so it must not refer to the operator.
        sums: The number of sums in the whole operand. Each part that UFL splits off has fewer.
    """

    sums: int
    ufl_signature = "fractional term"

    def __init__(self, op: Operator, data: ExteriorData) -> None:
        self.op, self.data, self.marker = op, data, ufl.Constant(op.V.mesh)


class FractionalForm(ufl.Form):
    """A form that can also be divided, and whose fractional terms outlast a factor of zero."""

    # NumPy's scalars must leave products to this class.
    __array_ufunc__ = None

    def equals(self, other: object) -> bool:
        """Whether the other is a form with the same integrals."""
        return isinstance(other, ufl.Form) and self.integrals() == other.integrals()

    def __add__(self, other: Any) -> "FractionalForm":
        if isinstance(other, numbers.Number | ufl.ZeroBaseForm) and other == 0:
            return self
        require_ufl_form("What is added to a fractional term", other)
        return FractionalForm([*self.integrals(), *without_views(other).integrals()])

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "FractionalForm":
        if isinstance(factor, ufl.Measure):
            raise TypeError("op(w, v) is an integral already. Leave out the measure.")
        require_factor(factor)
        factor = as_expression(factor)
        # A term still sets the basis and the boundary values, but UFL would drop it.
        return FractionalForm(
            [
                (_kept(factor, call) if (call := call_of(integral)) else factor) * integral
                for integral in self.integrals()
            ]
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "FractionalForm":
        return self * (1 / divisor)

    def __neg__(self) -> "FractionalForm":
        return self * -1


def create_form(
    op: Operator, w: ufl.core.expr.Expr, v: ufl.core.expr.Expr, data: ExteriorData
) -> FractionalForm:
    """The term, with an integral for each entry of w and v."""
    require_alive(op)
    for name, operand in (("w", w), ("v", v)):
        require_operand(name, operand, op.V)
    entries = to_entries(without_views(w)), to_entries(without_views(v))
    integrals = map(partial(_create_integral, op), *entries, split_exterior(data, w.ufl_shape))
    return FractionalForm(list(integrals))


def _create_integral(
    op: Operator, w: ufl.core.expr.Expr, v: ufl.core.expr.Expr, data: ExteriorData
) -> ufl.Integral:
    amount = ufl.as_ufl(int(data.g is not None or data.far_value is not None))
    if is_scalar(data.g) and data.far_value is None:
        # As a multiple of the data 1, these can be replaced and differentiated.
        amount, data = as_expression(data.g), data._replace(g=1.0)
        require_scalar_shape("exterior", amount.ufl_shape)
    elif any(ufl.algorithms.extract_type(x, ufl.classes.Variable) for x in data if _is_ufl(x)):
        raise ValueError("Beside exterior_far_value, the exterior data may hold no ufl.variable.")
    if amount != 0 and any(a.number() == 0 for a in ufl.algorithms.extract_arguments(w)):
        raise ValueError("A test function has no exterior data. Put it in the second place.")
    call = Call(op, data)
    operand = _kept(w, call) + amount * call.marker
    call.sums = count_sums(ufl.algorithms.expand_derivatives(operand))
    integrand = operand("+") * ufl.conj(v("-"))
    return ufl.Integral(
        integrand, INTEGRAL_TYPE, op.V.mesh.ufl_domain(), "everywhere", {"call": call}, None
    )


def call_of(integral: ufl.Integral) -> Call | None:
    """The call from which an integral stems, or None if it is a local one."""
    return integral.metadata()["call"] if integral.integral_type() == INTEGRAL_TYPE else None


def require_factor(factor: Any) -> None:
    """Raise unless a fractional term can be multiplied by this."""
    if not is_scalar(factor):
        raise TypeError(
            "A fractional term scales only by numbers and Constants. Put a coefficient that varies "
            "in space beside the test function, as in op(w, c * v), and an unknown one into w."
        )
    require_scalar_shape("The factor of a fractional term", getattr(factor, "ufl_shape", ()))


def _kept(value: ufl.core.expr.Expr, call: Call) -> ufl.core.expr.Expr:
    """The value, or for a zero a Constant, which UFL does not simplify."""
    msh = call.op.V.mesh
    return value if value != 0 else fem.Constant(msh, np.zeros((), scalar_type(msh)))


def _is_ufl(value: object) -> bool:
    return isinstance(value, ufl.core.expr.Expr)
