"""What every model structure shares."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from msjax._arrays import (
    constant,
    frequencies,
    host_where_concrete,
    is_traced,
    local,
    namespace,
    numeric,
    outside_trace,
    put,
    real_dtype,
    take,
    to_device,
    to_host,
)
from msjax._eigenvalues import eigenvalues
from msjax._labels import Labelled, Labels
from msjax._linalg import on_one_thread
from msjax._pair import Pair
from msjax._pytree import over_stack, replace, set_fields
from msjax._types import AnyArray, ArrayLike, PyTree
from msjax.models.constraints import Constraints
from msjax.models.operators import Operators
from msjax.transforms.compiling import kernel
from msjax.transforms.mapping import maps_unlike_trees

if TYPE_CHECKING:
    from msjax.models.state_space import StateSpace


M = TypeVar("M", bound="Model")
T = TypeVar("T")


class Separated(NamedTuple):
    """Slopes from which a fit builds JᵀJ without forming J.

    Term t is functions[which[t]] · matrices[t]. Each parameter has one term, in the order of
    `theta`, and any further terms add to the last.
    """

    functions: Pair  # (functions, lines)
    which: np.ndarray  # (terms,)
    matrices: Array  # (terms, n_y, n_u)


class Outer(NamedTuple):
    """The slope by parameter p is left[rows[p]] times right[columns[p]], as column and row."""

    left: Pair  # (vectors, n_y, lines)
    right: Pair  # (vectors, n_u, lines)
    rows: np.ndarray
    columns: np.ndarray


class Model(Operators, Labelled):
    """A continuous-time linear system G(s)·exp(−s·delay), and the base of every structure.

    Build one of `StateSpace`, `TransferFunction`, `MatrixFraction`, `Modal`, `GreyBox` or
    `Parametric`. Each is an immutable pytree whose leaves are its parameters. A model from
    `identify` also carries the constraints that it was found under, and `fit` keeps them.
    `jax.tree.map` over trees that differ in their constraints or names gives models without them.

    Models have an algebra, whose delays stay exact: `G * H` is H and then G, `G + H`, `G - H`,
    `-G`, and the same with numbers and matrices. `G[i, j]` picks outputs and inputs by number,
    slice or name, and `G(s)` is the value at complex s, (..., n_y, n_u). All are kernels.

    `vmap` and `monte_carlo` return a stack of models, of which `models[i]` is one and `len(models)`
    the number. The results of `theta`, `response`, `poles` and `to_state_space` then gain the
    stack's leading axes.

    Attributes:
        delay: None, or the last parameters, in seconds: one number, a column (n_y, 1) with one for
            each output, or a row (1, n_u) with one for each input.

    Examples:
        >>> model = ms.TransferFunction([2], [1, 1], delay=0.1)
        >>> isinstance(model, ms.Model), model.parameter_names
        (True, ('num[0,0,0]', 'den[1]', 'delay'))
    """

    delay: Float[Array, "..."] | None
    _constraints: Constraints | None = None
    # Whether `_at` and the other members below compute in NumPy when they are given NumPy arrays.
    _runs_on_host = False

    def _at(self, omega: Float[Array, " lines"]) -> Pair:
        """G(iω) without the delay, as (n_y, n_u, lines)."""
        raise NotImplementedError

    def _value(self, s: Complex[Array, " points"]) -> Array:
        """G(s) without the delay, as (points, n_y, n_u)."""
        return host_where_concrete(self._realize())._value(s)

    def _delay_range(self, delay_of: Callable[["Model"], Any]) -> tuple[Any, Any]:
        """(n_y, n_u): the least and the most delay on the paths of each entry, by `delay_of`."""
        none = np.zeros(self._shape(), np.float32)
        delay = (
            none if self.delay is None else namespace(own := delay_of(self)).atleast_2d(own) + none
        )
        return delay, delay

    def _labelled(self, labels: Labels) -> Self:
        return self if labels == self._labels else replace(self, _labels=labels)

    def _separated_slopes(self, omega: Float[Array, " lines"]) -> Separated | None:
        """∂G/∂theta, if it is a few functions of frequency times constants. Optional."""
        return None

    def _ratio(self) -> tuple[Array, Array] | None:
        """num (n_y, n_u, k) and den (n,) in ascending powers, if G is their ratio. Optional."""
        return None

    def _slopes(self, omega: Float[Array, " lines"]) -> Pair | None:
        """∂G/∂theta without the delay, (parameters, n_y, n_u, lines), in closed form. Optional."""
        return None

    def _outer_slopes(self, omega: Float[Array, " lines"]) -> Outer | None:
        """∂G/∂theta without the delay, if each is of rank one at every line. Optional."""
        return None

    def _own_entries(self) -> list[Array] | None:
        """The arrays (n_y, ...) of parameters that each act on one output, linearly. Optional."""
        return None

    def _by_output(self) -> np.ndarray | None:
        """The places of `_own_entries` in `theta`, (n_y, n)."""
        parts = numbered(self)._own_entries()
        if parts is None:
            return None
        places = np.concatenate([np.reshape(x, (len(x), -1)) for x in parts], axis=1)
        return np.searchsorted(self._order(len(_concatenated(self))), places).astype(np.int32)

    def _constraint_limits(self) -> tuple[Self, Self]:
        """Models whose parameters are the lower and upper limits that `_constraints` implies."""
        plain = unconstrained(self)
        low, high = (
            jax.tree.map(lambda x, v=v: np.full(x.shape, v), plain) for v in (-np.inf, np.inf)
        )
        return low if self.delay is None else replace(low, delay=np.zeros(self.delay.shape)), high

    def _is_stable(self) -> AnyArray | bool:
        """Whether the model is stable, for a structure in which bounds cannot ensure that."""
        return True

    def _redundancy(self, free: np.ndarray) -> int:
        """In how many directions, at least, `theta[free]` can move without any effect."""
        return 0

    def _degree(self) -> int:
        """The highest power of s in the model, which sets how ill conditioned its fit may be."""
        return 0

    def _is_rational(self) -> bool:
        """Whether there are poles, and a state space with delays at its inputs or outputs."""
        return True

    def _plain(self) -> "Model":
        """The same system in a structure whose `delay` is all of its delay, if there is one."""
        return self

    def _flattened(self) -> Self:
        """The model as JAX flattens it: bare, in a `tree.map` that would else fail."""
        strip = (self._constraints is not None or self._labels) and maps_unlike_trees(depth=1)
        return unconstrained(self)._labelled(Labels()) if strip else self

    def _refresh(self) -> None:
        """Take note of whatever the response depends on besides the leaves."""

    def _order(self, size: int) -> np.ndarray:
        """Which entries of the concatenated leaves make up `theta`, and in what order."""
        return np.arange(size)

    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(_response, self, np.ones(1, real_dtype())).shape[-2:]

    def _store(self, delay: ArrayLike | None, **leaves: PyTree) -> None:
        if isinstance(delay, bool):
            raise ValueError("a model's delay is a number of seconds, or None for no delay")
        set_fields(self, **to_device(leaves), delay=None)
        if delay is None:
            return
        delay = numeric(float(delay) if isinstance(delay, np.floating) else delay, "delay")
        if delay.size == 1:
            delay = delay.reshape(())
        else:
            n_y, n_u = self._shape()
            if delay.ndim == 1 and min(n_y, n_u) == 1:
                delay = delay[:, None] if n_u == 1 else delay[None]
            if delay.shape not in [(n_y, 1), (1, n_u)]:
                raise ValueError(
                    f"delay has shape {delay.shape}: give one number, a column ({n_y}, 1) with one "
                    f"for each output, or a row (1, {n_u}) with one for each input"
                )
        set_fields(self, delay=to_device(delay))

    @property
    def n_outputs(self) -> int:
        """The number of outputs, n_y."""
        return self._shape()[0]

    @property
    def n_inputs(self) -> int:
        """The number of inputs, n_u."""
        return self._shape()[1]

    def response(self, omega: ArrayLike) -> Complex[Array, "lines n_y n_u"]:
        """Evaluate the frequency response G(iω), with its delay.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s, in any order.

        Returns:
            The complex response, (lines, n_y, n_u).

        Raises:
            ValueError: If `omega` is not a vector of finite real numbers.

        Examples:
            >>> print(ms.TransferFunction([2], [1, 1]).response([0.0, 1.0])[:, 0, 0])
            [2.+0.j 1.-1.j]
        """
        self._refresh()
        return outside_trace(_response, self, frequencies(omega))

    @property
    def theta(self) -> Float[Array, " n_theta"]:
        """The parameters as one vector, (n_theta,), in the order of `parameter_names`."""
        if self._depth:
            return over_stack(lambda model: model.theta, self, self._depth)
        return to_device(flat_theta(self))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each entry of `theta`, such as "A[0,1]" or "delay"."""
        if self._depth:
            return jax.tree.map(lambda leaf: leaf[0], self).parameter_names
        names = []
        for path, leaf in jax.tree.leaves_with_path(unconstrained(self)):
            name = jax.tree_util.keystr(path, simple=True, separator=".").removeprefix("params.")
            for index in np.ndindex(leaf.shape):
                names.append(f"{name}[{','.join(map(str, index))}]" if index else name)
        return tuple(names[i] for i in self._order(len(names)))

    def with_theta(self, theta: ArrayLike) -> Self:
        """Make a model of the same structure with other parameters.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            theta: (n_theta,) values in the order of `parameter_names`.

        Returns:
            The new model.

        Raises:
            ValueError: If `theta` has the wrong length, or this is a stack.

        Examples:
            >>> print(ms.TransferFunction([2], [1, 1]).with_theta([6, 3]).den)
            [1. 3.]
        """
        _require_one(self)
        theta, n = numeric(theta, "theta", finite=False), len(flat_theta(self))
        if theta.ndim > 1 or theta.size != n:
            raise ValueError(f"theta has shape {theta.shape}, but this model has {n} parameters")
        return to_device(with_flat_theta(self, theta.reshape(-1)))

    def to_state_space(self) -> "StateSpace":
        """Realise the model as a state space with the same response and delay.

        The realisation is not always minimal. A transfer function takes deg(den) · min(n_y, n_u)
        states, a matrix fraction n_D · n_y, and a modal model two for each mode.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            The state space.

        Raises:
            ValueError: If the model is not rational, or has more zeros than poles.

        Examples:
            >>> print(ms.TransferFunction([2], [1, 3]).to_state_space().A)
            [[-3.]]
        """
        return over_stack(type(self)._realize, self, self._depth)._labelled(self._labels)

    def _realize(self) -> "StateSpace":
        raise ValueError(
            f"a {type(self).__name__} model need not be rational, so it has no poles or states: "
            "write it as a GreyBox, or fit a rational structure to its response"
        )

    def poles(self) -> Complex[Array, " n"]:
        """Compute the poles.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            (n,) complex poles in rad/s, by ascending modulus, with the lower one of a pair first.

        Raises:
            ValueError: If the model is not rational.

        Examples:
            >>> print(ms.TransferFunction([1], [1, 2, 5]).poles().round(3))
            [-1.-2.j -1.+2.j]
        """
        if not self._depth and not is_traced(self):
            self._state_matrix()  # Raises for a bad model, where compiled code would give NaN.
        return over_stack(_sorted_poles, self, self._depth)

    def _state_matrix(self) -> Array:
        """A matrix whose eigenvalues are the poles, for an improper fraction too."""
        return self.to_state_space().A

    def _residue_matrices(self) -> tuple[Any, Any, Any]:
        """A, B and C with each pole once. With one column in B, C has a row for each entry."""
        system = self.to_state_space()
        return system.A, system.B, system.C

    def _poles(self) -> Array:
        return eigenvalues(self._state_matrix())

    def _describe(self) -> str:
        """What `repr` shows between the brackets."""
        raise NotImplementedError

    def __repr__(self) -> str:
        try:
            delay = "" if self.delay is None else f", delay={shown(self.delay)}"
            names = f", {self._labels}" if self._labels else ""
            return f"{type(self).__name__}({self._describe()}{delay}{names})"
        except (AttributeError, TypeError):  # JAX also builds trees whose leaves are not arrays.
            return f"{type(self).__name__}(...)"


def require_model(model: object) -> None:
    """Raise unless `model` is a model, and bring it up to date for the kernels."""
    _require_one(model)
    model._refresh()  # type: ignore[attr-defined]


def _require_one(model: object) -> None:
    if not isinstance(model, Model):
        hint = "; use its .model" if hasattr(model, "model") else ", such as a StateSpace"
        raise ValueError(f"expected a model, but got a {type(model).__name__}{hint}")
    if model._depth:
        raise ValueError(
            "this model is a stack of several: use jax.vmap, or pick one with models[i]"
        )


@runtime_checkable
class HasModel(Protocol):
    """A result that contains a model, such as a `Fit`."""

    @property
    def model(self) -> Model: ...


def model_of(result: Model | HasModel) -> Model:
    """The given model or the model of a fit, as `Model._plain` returns it."""
    model = result.model if isinstance(result, HasModel) else result
    require_model(model)
    return model._plain()._labelled(model._labels)


def respond(model: Model, omega: Float[Array, " lines"]) -> Pair:
    """The response of one model with its delay, as (n_y, n_u, lines)."""
    model = kept_concrete(model)
    value = model._at(omega)
    return value if model.delay is None else value * delay_factor(model, omega)


def delay_factor(model: Model, omega: Float[Array, " lines"]) -> Pair:
    """e^{−iω·delay}, as (1 or n_y, 1 or n_u, lines)."""
    assert model.delay is not None
    return lag(omega[None, None] * namespace(model.delay).atleast_2d(model.delay)[:, :, None])


def kept_concrete(model: Model) -> Model:
    """A concrete model with NumPy leaves. Inside a trace, work on a JAX array would be traced."""
    on_device = any(isinstance(x, jax.Array) for x in vars(model).values())
    if on_device and model._runs_on_host and not is_traced(model):
        return jax.tree.map(np.asarray, model)
    return model


def response_of(model: Model, omega: Float[Array, " lines"]) -> Any:
    """`model.response` within a kernel, (lines, n_y, n_u)."""
    return respond(model, omega).lines_first()


def value_at(model: Model, s: Complex[Array, " points"]) -> Any:
    """G(s) with its delay, (points, n_y, n_u)."""
    xp, value = namespace(model, s), model._value(s)
    if model.delay is None:
        return value
    return value * xp.exp(-s[:, None, None] * xp.atleast_2d(model.delay)[None])


def require_causal(model: Model) -> None:
    """Raise for a concrete delay below zero."""
    if not (
        model.delay is None or is_traced(model.delay) or (least := np.min(local(model.delay))) >= 0
    ):
        raise ValueError(
            f"the delay is {least:.6g} s, which no causal system has: fit again without a delay, "
            "or bound it at zero"
        )


def ascending(poles: AnyArray) -> Any:
    """By modulus, with the lower one of a pair first."""
    xp, key = namespace(poles), constant(poles)
    return poles[xp.lexsort((key.imag, xp.abs(key)))]


def lag(angle: Array) -> Pair:
    """e^{−i·angle}."""
    xp = namespace(angle)
    return Pair(xp.cos(angle), -xp.sin(angle))


def shown(array: AnyArray) -> str:
    """A short text for an array, traced or not."""
    if is_traced(array) or array.size > 12:
        return f"<{'×'.join(map(str, array.shape)) or 'traced'}>"
    text = np.array2string(np.asarray(array), separator=", ", formatter={"all": "{:.6g}".format})
    return " ".join(text.split())


def model_kernel(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A `kernel` whose first argument is a model. It runs in NumPy for a single concrete one."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        compiled = kernel(*static)(function)

        @functools.wraps(function)
        def call(model: Model, *arrays: Any, **options: Any) -> T:
            if model._depth or not model._runs_on_host or is_traced(model, arrays):
                return compiled(model, *arrays, **options)
            with on_one_thread():
                return to_device(function(*to_host((model, *arrays)), **options))

        return call

    return decorate


@model_kernel()
def _response(model: Model, omega: Array) -> Array:
    return over_stack(lambda m: response_of(m, omega), model, model._depth)


@model_kernel()
def _sorted_poles(model: Model) -> Array:
    return ascending(model._poles())


def delay_names(model: Model) -> list[str]:
    """What each delay is called in print. They are the last entries of `theta`."""
    if model.delay is None or not model.delay.ndim:
        return [] if model.delay is None else ["delay"]
    side, names = ("output", model.outputs) if len(model.delay) > 1 else ("input", model.inputs)
    return [f"delay of {x}" for x in names or (f"{side} {k + 1}" for k in range(model.delay.size))]


def same_structure(first: Model, second: Model) -> bool:
    """Whether the parameters of two models mean the same."""
    a, b = ((type(x), x.parameter_names, getattr(x, "derivative", 0)) for x in (first, second))
    return a == b


def unconstrained(model: M) -> M:
    """The same model, free of the constraints that `identify` gave it."""
    return model if model._constraints is None else replace(model, _constraints=None)


def flat_theta(model: Model) -> Any:
    """`theta` of one model, left on the host if it is there."""
    flat = _concatenated(model)
    return take(flat, model._order(len(flat)))


def with_flat_theta(model: M, theta: AnyArray) -> M:
    """`with_theta` without its checks, and left on the host if it is there."""
    flat = _concatenated(model)
    changed = _with_leaves(model, put(flat, model._order(len(flat)), theta))
    return replace(changed, _constraints=model._constraints)


def pinned_if_zero(low: Any, high: Any, values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The limits `low` and `high` of a feedthrough, or zeros if all its `values` are zero."""
    xp, absent = namespace(values), (values == 0).all()
    return xp.where(absent, 0, low), xp.where(absent, 0, high)


def numbered(model: M) -> M:
    """The model with each number replaced by its place among the concatenated leaves."""
    size = sum(leaf.size for leaf in jax.tree.leaves(unconstrained(model)))
    return _with_leaves(model, np.arange(size))


def _with_leaves(model: M, flat: AnyArray) -> M:
    """The unconstrained model whose concatenated leaves are `flat`."""
    leaves, structure = jax.tree.flatten(unconstrained(model))
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [flat[e - x.size : e].reshape(x.shape) for x, e in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)


def _concatenated(model: Model) -> AnyArray:
    xp = namespace(model)
    return xp.concatenate(
        [xp.asarray(leaf).reshape(-1) for leaf in jax.tree.leaves(unconstrained(model))]
    )
