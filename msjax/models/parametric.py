"""Models given by any JAX function of physical parameters."""

from collections.abc import Callable, Hashable
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msjax._arrays import numeric, to_device
from msjax._fingerprint import behaviour
from msjax._pair import Pair
from msjax._pytree import pytree, replace, set_fields, static
from msjax._types import AnyArray, ArrayLike, PyTree
from msjax.models.model import Model, shown


@pytree
class Parametric(Model):
    """G(s) = fn(theta, s), for a JAX function that returns (n_y, n_u) at one complex `s`.

    `theta` is any pytree of real numbers, in which a plain list of numbers counts as a vector.
    `params` returns it in that form, and the attribute `theta` as one vector. `fn` may return a
    number for a single entry. Reuse the same function object, so that it compiles once; it is
    compiled again if a value that it reads from outside has changed.
    """

    params: PyTree
    delay: Float[Array, "..."] | None
    fn: Callable[[PyTree, Array], ArrayLike] = static()
    _first_rank: int = static()
    _behaviour: Hashable = static()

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
        # Compiled kernels know `fn` by its identity alone, though it may read what has changed.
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

    def _at_one(self, s: Array) -> Array:
        value = jnp.asarray(self.fn(self.params, s)).astype(s.dtype)
        if value.size == 1:
            return value.reshape(1, 1)
        if value.ndim != 2:
            raise ValueError(f"fn must return (outputs, inputs) at one s, but gave {value.shape}")
        return value

    def with_theta(self, theta: PyTree) -> Self:
        """Kernel. The same function with other parameters: a vector, or a tree like `params`."""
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
