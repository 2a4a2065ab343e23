"""Models given by any JAX function of physical parameters."""

from collections.abc import Callable, Hashable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msjax._arrays import numeric, to_device
from msjax._labels import Labels
from msjax._pair import Pair
from msjax._pytree import pytree, replace, set_fields, static
from msjax._types import AnyArray, ArrayLike, PyTree
from msjax.models.model import Model, shown
from msjax.transforms.fingerprint import behaviour


@pytree
class Parametric(Model):
    """The model G(s) = fn(theta, s), for any JAX function.

    It suits physical models that are not rational, such as diffusion. It has a response but no
    poles. If your function can build one of the other structures, use a `GreyBox`.

    Args:
        fn: A function of the parameters and of one complex s in rad/s. It returns (n_y, n_u), or
            one number for a single entry. Reuse the same function object, so that it compiles once.
            It is compiled again if a value that it reads from outside has changed.
        theta: Any pytree of real numbers, in which a plain list of numbers counts as a vector.
        delay: A delay in seconds: one number, (n_y, 1) for one on each output, or (1, n_u) for one
            on each input. By default there is none.

    Attributes:
        params: The parameters as that pytree. The attribute `theta` gives them as one vector.
        fn: The function.

    Raises:
        ValueError: If `fn` is no plain function, or `theta` has no numbers.

    Examples:
        >>> def cell(p, s):
        ...     return p["r"] + p["w"] / jnp.sqrt(s)
        >>> model = ms.Parametric(cell, {"r": 10.0, "w": 2.0})
        >>> print(model.response([2.0])[0, 0].round(3))
        [11.-1.j]
    """

    params: PyTree
    delay: Float[Array, "..."] | None
    fn: Callable[[PyTree, Array], ArrayLike] = static()
    _first_rank: int = static()
    _behaviour: Hashable = static()
    _labels: Labels = static(default=Labels())

    def __init__(
        self,
        fn: Callable[[PyTree, Array], ArrayLike],
        theta: PyTree,
        delay: ArrayLike | None = None,
    ) -> None:
        if not callable(fn) or not _is_hashable(fn):
            raise ValueError(
                "fn must be a plain function, and comes before theta. To fit a module, pass "
                "it as theta, with a function that calls it"
            )
        params = _as_arrays(theta)
        if not jax.tree.leaves(params):
            raise ValueError("theta holds no parameters")
        set_fields(self, fn=fn, _first_rank=jax.tree.leaves(params)[0].ndim, _behaviour=None)
        self._store(delay, params=params)
        self._refresh()

    def _refresh(self) -> None:
        # Record a fingerprint of what `fn` computes now, so that kernels compile again if a value
        # that it reads from outside has changed. JAX itself would know `fn` only by its identity.
        one = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[self._depth :], x.dtype), self.params
        )
        set_fields(self, _behaviour=behaviour(self.fn, one, *self._other_arguments()))

    def _other_arguments(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return (jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(complex)),)

    def _is_rational(self) -> bool:
        return False

    @property
    def _depth(self) -> int:
        return jax.tree.leaves(self.params)[0].ndim - self._first_rank

    def _at(self, omega: Array) -> Pair:
        return Pair.of(jax.vmap(self._at_one, out_axes=-1)(1j * omega))

    def _value(self, s: Array) -> Array:
        return jax.vmap(self._at_one)(s)

    def _at_one(self, s: Array) -> Array:
        value = jnp.asarray(self.fn(self.params, s)).astype(s.dtype)
        if value.size == 1:
            return value.reshape(1, 1)
        if value.ndim != 2:
            raise ValueError(f"fn must return (outputs, inputs) at one s, but gave {value.shape}")
        return value

    def with_theta(self, theta: PyTree) -> Self:
        """Make a model with the same function and other parameters.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            theta: A vector (n_theta,), or a tree like `params`.

        Returns:
            The new model.

        Raises:
            ValueError: If `theta` has neither of those forms.

        Examples:
            >>> model = ms.Parametric(lambda p, s: p["gain"] / (s + 1), {"gain": 1.0})
            >>> print(model.with_theta({"gain": 3.0}).theta)
            [3.]
        """
        tree = _as_arrays(theta, finite=False)
        structure = jax.tree.structure(tree)
        if jax.tree_util.treedef_is_leaf(structure):
            return super().with_theta(tree)
        if jax.tree.map(jnp.shape, tree) != jax.tree.map(jnp.shape, self.params):
            raise ValueError("theta must be a vector, or have the keys and shapes of params")
        return replace(self, params=to_device(tree))

    def _describe(self) -> str:
        values = " ".join(str(jax.tree.map(shown, self.params)).replace("'", "").split())
        return f"{getattr(self.fn, '__name__', 'fn')}, {values}"


def _as_arrays(tree: PyTree, finite: bool = True) -> PyTree:
    def is_vector(node: object) -> bool:
        return isinstance(node, list) and all(
            is_vector(x) or isinstance(x, int | float) or getattr(x, "shape", None) == ()
            for x in node
        )

    def checked(path: tuple, leaf: ArrayLike) -> AnyArray:
        if callable(leaf) or isinstance(leaf, str):
            raise ValueError(
                f"theta{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, but every leaf of "
                "theta is a number to be fitted. In an equinox module mark it with "
                "eqx.field(static=True), or pass the first part of eqx.partition(module, "
                "eqx.is_inexact_array) and put the parts together in fn"
            )
        return numeric(leaf, "theta", finite=finite)

    return jax.tree.map_with_path(checked, tree, is_leaf=is_vector)


def _is_hashable(fn: object) -> bool:
    try:
        hash(fn)
    except TypeError:
        return False
    return True
