"""What is known before a fit: a Gaussian prior, and a relative degree."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from msjax._arrays import constant, dot, is_traced, local, namespace, numeric, put, take, to_device
from msjax._linalg import cholesky, diagonal, invert_lower, ridge
from msjax._pytree import replace
from msjax._types import ArrayLike
from msjax.fitting.bounds import box, free_indices, named, with_constraints, with_fixed
from msjax.fitting.errors.directions import square_root
from msjax.fitting.result.fit import Fit, require_fit
from msjax.models.grey_box import GreyBox
from msjax.models.jacobian import with_free
from msjax.models.modal import Modal
from msjax.models.model import Model, flat_theta, unconstrained
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

# An earlier fit, (mean, covariance) over `theta`, or a dict from names to (mean, std).
GivenPrior: TypeAlias = (
    Fit | tuple[ArrayLike, ArrayLike] | Mapping[str, tuple[ArrayLike, ArrayLike]]
)


class Prior(NamedTuple):
    """`root`·(theta − `mean`) are independent unit normals, of which `n_values` count."""

    mean: Any
    root: Any
    n_values: Any


class Substitute(NamedTuple):
    """Other parameters to fit, the way from them to the model, and the options that suit them."""

    start: Any
    model: Callable[[Any], Model]
    options: dict[str, Any]

    def fitted(self, fit: Callable[..., Fit]) -> Fit:
        """The fit of the model itself, by a function like `fit` of the start and the options."""
        found = fit(GreyBox(lambda x: unconstrained(self.model(x)), self.start), **self.options)
        x = found.model.theta
        slopes = jax.jacfwd(lambda x: self.model(x).theta)(x)
        return to_device(replace(found, model=self.model(x), _spread=found._spread.mapped(slopes)))


def prior_on(model: Model, given: GivenPrior) -> Prior:
    """The prior, checked."""
    names, theta = model.parameter_names, flat_theta(model)
    if isinstance(given, Mapping):
        mean, precision = 0 * constant(theta), 0 * constant(theta)
        for name, pair in given.items():
            where = named(names, name)
            value, std = (numeric(x, f"the prior of {name}").reshape(-1) for x in _pair(pair))
            if {len(value), len(std)} - {1, len(where)} or (not is_traced(std) and std.min() <= 0):
                raise ValueError(f"the prior of {name} must be (mean, std), with a positive std")
            one = np.ones(len(where), bool)
            mean, precision = put(mean, where, value * one), put(precision, where, one / std)
        return Prior(mean, namespace(precision).diag(precision), (precision > 0).sum())
    if isinstance(given, Fit):
        _require_alike(given, model)
        spread = given._spread.dense()
        # Along what the earlier data left undetermined, the variance is huge.
        mean, cov = flat_theta(given.model), local(spread.covariance) + local(spread.unseen)
    else:
        mean, cov = (numeric(x, "prior") for x in _pair(given))
    if mean.shape != theta.shape or cov.shape != theta.shape * 2:
        raise ValueError(
            f"the prior needs a mean of {len(names)} values and their covariance matrix, but has "
            f"the shapes {mean.shape} and {cov.shape}"
        )
    xp, size = namespace(cov), diagonal(cov)
    root = invert_lower(cholesky(cov + xp.diag(ridge(size) * size + (size == 0)))[None])[0]
    if not is_traced(root) and not np.isfinite(root).all():
        raise ValueError("the prior's covariance must be finite and positive definite")
    return Prior(mean, root * (size != 0)[None], (size != 0).sum())


def held_by(given: Any, prior: Prior | None) -> dict[int, float]:
    """The parameters that a concrete prior gives no room, with their values."""
    if prior is None or isinstance(given, Mapping) or is_traced(given):
        return {}
    return {int(k): float(prior.mean[k]) for k in np.flatnonzero(~prior.root.any(axis=0))}


def substitute(model: Model, prior: Any, fixed: Any, bounds: Any) -> Substitute | None:
    """Other parameters, if the model's own cannot carry what is known."""
    degree = 0 if model._constraints is None else model._constraints.relative_degree
    if isinstance(prior, Fit) and isinstance(model, StateSpace | Modal):
        if fixed is not None or bounds is not None:
            raise ValueError(
                "with an earlier fit as its prior, a state space or a modal model takes no fixed "
                "or bounds: give those to the earlier fit"
            )
        _require_alike(prior, model)
        return _along_errors(prior)
    if degree > 1 and isinstance(model, StateSpace):
        if prior is not None:
            raise ValueError("a state space of known relative degree takes only a fit as its prior")
        return _with_degree(model, degree, fixed, bounds)
    return None


def _along_errors(prior: Fit) -> Substitute:
    """The earlier fit's errors as unit normals, which leave out every change of the state basis."""
    spread, model = to_device(prior._spread), prior.model
    root, n = jnp.asarray(square_root(prior._spread)), spread.n_coordinates
    degree = 0 if model._constraints is None else model._constraints.relative_degree

    def moved(white: Any) -> Model:
        coordinates = jnp.concatenate([dot(root, white[: len(root)]), white[len(root) :]])
        found = model.with_theta(model.theta + spread.shift(coordinates))
        return _falling(found, degree) if degree > 1 and isinstance(found, StateSpace) else found

    return Substitute(np.zeros(n), moved, {"prior": (np.zeros(n), np.eye(n))})


def _with_degree(model: StateSpace, degree: int, fixed: Any, bounds: Any) -> Substitute:
    model = _falling(with_fixed(model, fixed), degree)
    free = free_indices(model, fixed)
    free = free[[not model.parameter_names[k].startswith("D[") for k in free]]
    free, limits, _ = with_constraints(model, free, box(model, bounds, free))

    def moved(values: Any) -> Model:
        return _falling(with_free(model, free, values), degree)

    return Substitute(take(flat_theta(model), free), moved, {"bounds": limits})


def _falling(model: Any, degree: int) -> Any:
    """The nearest state space with C·Aᵏ·B = 0 for k < degree − 1. B moves, or else C."""
    flipped = model.C.shape[0] > model.B.shape[1]
    A, B, C = (model.A.T, model.C.T, model.B.T) if flipped else (model.A, model.B, model.C)
    rows = [jnp.asarray(C)]
    for _ in range(degree - 2):
        rows.append(dot(rows[-1], A))
    seen = jnp.linalg.qr(jnp.concatenate(rows).T)[0]
    B = B - dot(seen, dot(seen.T, B))
    return replace(model, C=B.T) if flipped else replace(model, B=B)


def with_relative_degree(model: Any, degree: int) -> Model:
    """A start of this relative degree, from an identified model that has no feedthrough."""
    if isinstance(model, StateSpace):
        return replace(model, _constraints=replace(model._constraints, relative_degree=degree))
    if isinstance(model, TransferFunction):
        return replace(model, num=model.num[..., degree - model.den.shape[-1] :])
    return replace(model, num=model.num[: len(model.den) + 1 - degree])


def _pair(given: Any) -> Any:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "prior must be a fit, (mean, covariance), or a dict from names to (mean, std)"
        )
    return given


def _require_alike(prior: Fit, model: Model) -> None:
    require_fit(prior)
    if type(prior.model) is not type(model) or prior.model.parameter_names != model.parameter_names:
        raise ValueError("the prior is a fit of another structure: start from its model")
