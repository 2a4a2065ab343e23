"""Models whose matrices or coefficients are functions of physical parameters."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from msjax._pair import Pair
from msjax._pytree import over_stack, pytree
from msjax._types import PyTree
from msjax.models.model import Model, respond, value_at
from msjax.models.parametric import Parametric
from msjax.models.state_space import StateSpace


@pytree
class GreyBox(Parametric):
    """A model that your function builds from physical parameters.

    It has the poles, the modes, the export and the discretisation of what `fn` returns, while a fit
    moves `theta` and gives its standard errors by name. A delay is one more parameter: pass it to
    the model that `fn` builds, and read it from `system.delay`.

    Args:
        fn: A JAX function from a tree like `theta` to a `StateSpace`, `TransferFunction`,
            `MatrixFraction` or `Modal`. Reuse the same function object, so that it compiles once.
        theta: Any pytree of real numbers, such as a dict or an equinox module.

    Raises:
        ValueError: If `fn` does not return one of those models, or `theta` has no numbers.

    Examples:
        >>> def spring(p):
        ...     return ms.TransferFunction([1 / p["m"]], [1, 0.1, p["k"] / p["m"]])
        >>> model = ms.GreyBox(spring, {"k": 8.0, "m": 2.0})
        >>> print(model.parameter_names, model.system.den)
        ('k', 'm') [1.  0.1 4. ]
    """

    def __init__(self, fn: Callable[[PyTree], Model], theta: PyTree) -> None:
        function: Any = fn
        super().__init__(function, theta)
        jax.eval_shape(GreyBox._plain, self)

    @property
    def system(self) -> Model:
        """The model that `fn` builds from the present parameters."""
        return over_stack(GreyBox._plain, self, self._depth)._labelled(self._labels)

    def _plain(self) -> Model:
        function: Any = self.fn
        model = function(self.params)
        if not isinstance(model, Model) or not model._is_rational():
            raise ValueError(
                f"fn must return a rational model, such as StateSpace(A, B, C, D), but gave a "
                f"{type(model).__name__}; for a response as a function of s, use Parametric"
            )
        return model._plain()

    def _other_arguments(self) -> tuple[()]:
        return ()

    def _is_rational(self) -> bool:
        return True

    def _at(self, omega: Array) -> Pair:
        return respond(self._plain(), omega)

    def _value(self, s: Array) -> Array:
        return value_at(self._plain(), s)

    def _realize(self) -> StateSpace:
        return self._plain()._realize()

    def _state_matrix(self) -> Array:
        return self._plain()._state_matrix()

    def _residue_matrices(self) -> tuple[Any, Any, Any]:
        return self._plain()._residue_matrices()

    def _poles(self) -> Array:
        return self._plain()._poles()
