"""The part of a form that does not differentiate its arguments."""

import ufl


def zero_order_part(form: ufl.Form) -> ufl.Form:
    """The cell integrals of ``form``, without the terms that differentiate its arguments."""
    cells = ufl.algorithms.expand_derivatives(ufl.Form(form.integrals_by_type("cell")))
    return ufl.replace(cells, {g: ufl.zero(*g.ufl_shape) for g in _argument_gradients(cells)})


def is_zero_order(form: ufl.Form) -> bool:
    """Whether ``form`` is its own zero-order part."""
    return all(integral.integral_type() == "cell" for integral in form.integrals()) and not (
        _argument_gradients(ufl.algorithms.expand_derivatives(form))
    )


def _argument_gradients(form: ufl.Form) -> list[ufl.core.expr.Expr]:
    gradients = ufl.algorithms.extract_type(form, ufl.classes.Grad)
    return [g for g in gradients if ufl.algorithms.extract_arguments(g)]
