"""Maximum-likelihood fits from a starting model."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from msjax._arrays import count, epsilon, is_traced, scalar, to_device
from msjax._labels import Labels, require_same_order
from msjax._pytree import replace
from msjax._types import ArrayLike, Optimizer, ParameterBounds, ParameterSelection, Scalar
from msjax.fitting import routes
from msjax.fitting.balance import balanced
from msjax.fitting.bounds import box, free_indices, intact, with_fixed
from msjax.fitting.cost import Data, require_match, samples_of
from msjax.fitting.dense.moments import MomentProblem
from msjax.fitting.errors.choice import Errors, errors_for
from msjax.fitting.estimation import estimate
from msjax.fitting.known import GivenPrior, Prior, held_by, prior_on, substitute
from msjax.fitting.result.fit import Fit, with_origin, with_route
from msjax.fitting.result.route import Route
from msjax.fitting.task import Task
from msjax.fitting.timed.collection import (
    Collection,
    Measured,
    collected,
    errors_of,
    has_records,
    listed,
)
from msjax.fitting.timed.doubts import cautions_of, has_images, is_held
from msjax.fitting.timed.outputs import has_states
from msjax.frf.frf import FRF
from msjax.frf.joint import scatter_ratio
from msjax.frf.noise.level import NoiseLevel
from msjax.models.model import Model, require_model
from msjax.signals.multisine import Multisine

# A restart, or a fit by another route, replaces the first fit if it lowers the cost by more than
# _LEAST_GAIN·cost. Tried: no case changes from 1/16 to 16 times this value.
_LEAST_GAIN = 1e-6


def fit(
    frf: Measured,
    model: Model,
    *,
    bounds: ParameterBounds | None = None,
    fixed: ParameterSelection | None = None,
    criterion: str = "squares",
    penalty: Callable[[Model], Scalar] | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    errors: Literal["auto", "noise", "robust"] = "auto",
    route: str | Route = "auto",
    verbose: bool = False,
    prior: GivenPrior | None = None,
) -> Fit:
    """Fit a model's parameters to an FRF or to records by maximum likelihood, from that model.

    It minimises `ml_cost`. This is the two-step estimator in Corollary 2 of the paper, with
    `bounds` as its set D. The corollary speaks of the global minimum, whereas this finds a local
    one. If you have no start, use `identify`.

    A model from `identify` keeps its constraints: poles at zero, no feedthrough, stability and the
    damping of unresolved poles. Build a model anew from its matrices to free them.

    The result can be differentiated with respect to the FRF, the bounds and the fixed parameters. A
    lane that did not converge has NaN derivatives. For records, the derivatives take the colour of
    the noise and the weights of the outputs as fixed.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        frf: An FRF or a `TimeData`, or a list of independent ones with the same channels, whose
            costs are added. Any that has no noise level gets that of its own residual.
        model: The structure, with the starting values of its parameters.
        bounds: (lower, upper), where each is None, one number or (n_theta,); or a dict from names
            to such pairs.
        fixed: The parameters that keep their values: names, indices into `theta`, or a Boolean
            mask. A name is one of `model.parameter_names`, or its start, such as "D". A dict
            from names to values sets those too, as in `{"delay": 0.06}`.
        criterion: "squares" keeps the FRF's noise covariance Σ. "logdet" estimates Σ jointly with
            the model, and needs an FRF whose white Σ was estimated.
        penalty: A JAX function from the model to one number, which is added to the cost. The
            covariance ignores it.
        optimizer: An optax optimiser, in place of Levenberg-Marquardt. It sees each parameter
            divided by the power of two nearest to its starting size, so learning rates are
            relative.
        max_steps: The most steps to take: 200 by default, or 5000 with an optimiser.
        tol: The fit has converged when a Gauss-Newton step would lower the cost by less than
            `tol` times the cost. The default is 1e-18 in float64, or 1e-8 with an optimiser. 1e-8
            is far within any standard error, and saves a third of the steps.
        errors: The kind of covariance. "noise" trusts the FRF's noise model and the structure.
            "robust" takes the size, colour and correlation of the errors from the residual. "auto"
            is "noise" if the residual bears that out, and otherwise "robust".
        route: How to compute the fit: "sections", "moments" or "dense". "auto" takes the fastest
            that can do it, and the result's `route` says which and why.
        verbose: Print the route and each step of the solver. Under a trace the steps are printed by
            a callback, which is slow, and under `vmap` those of all lanes are mixed.
        prior: What is known already, as a Gaussian law: an earlier fit of the same structure to
            other data, (mean, covariance) over `theta`, or a dict from names to (mean, std). It
            counts as further data do, in the estimate, the covariance and the test of the fit.

    Returns:
        The fit. Test its `converged`, since a failed fit raises nothing. Its `message` says why.

    Raises:
        ValueError: If the model does not match the FRF's channels, a parameter's name is unknown,
            the start has no finite response, or the given `route` cannot do the fit.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> frf = ms.sample_frf(0, plant, u, dt=0.1, n_samples=200, noise_cov=0.01)
        >>> fit = ms.fit(frf, ms.TransferFunction([3], [1, 1, 5]))
        >>> print(fit.converged, fit.model.theta.round(1))
        True [4.  0.4 4. ]
    """
    parts, timed = listed(frf), has_records(frf)
    if criterion not in ("squares", "logdet"):
        raise ValueError(f'criterion must be "squares" or "logdet", but is {criterion!r}')
    logdet = criterion == "logdet"
    if logdet and (timed or len(parts) > 1 or not parts[0].noise_level.is_pooled):
        raise ValueError(
            'criterion="logdet" needs the residuals of white noise: pass one FRF, estimated '
            "without noise_cov"
        )
    require_model(model)
    for side in ("inputs", "outputs"):
        require_same_order(getattr(Labels.of(*parts), side), getattr(model, side))
    if prior is not None and any(isinstance(x, FRF) and not x.noise_level.has_scale for x in parts):
        raise ValueError("a prior is weighed against the noise: give std to FRF.from_response")
    if (other := substitute(model, prior, fixed, bounds)) is not None:
        again = functools.partial(
            fit, frf, criterion=criterion, optimizer=optimizer, max_steps=max_steps, tol=tol,
            errors=errors, route=route, verbose=verbose,
            penalty=penalty and (lambda box: penalty(other.model(box.theta))),
        )  # fmt: skip
        return with_origin(other.fitted(again), parts, model)
    known = None if prior is None else prior_on(model, prior)
    if held_values := held_by(prior, known):
        kept = np.setdiff1d(np.arange(len(model.parameter_names)), free_indices(model, fixed))
        model, fixed = with_fixed(model, fixed), held_values | dict.fromkeys(kept.tolist())
    options = model, bounds, fixed, logdet, penalty, optimizer, max_steps, tol, verbose

    wanted = route.name if isinstance(route, Route) else route

    def fit_to(frf: FRF) -> Fit:
        data = frf.with_response(frf.response) if logdet else frf.bare()
        task = _task(data, *options, errors_for(frf, errors), scatter_ratio(parts, frf), known)
        return _best_fit(task, wanted)

    held = not logdet and wanted != MomentProblem.name and any(map(is_held, parts))
    found = None if timed or (held and is_traced(parts, model)) else balanced(parts, fit_to)[0]
    if found is None or (held and (is_traced(found) or has_images(parts, found))):
        at_zero = model._constraints is not None and model._constraints.rigid_body > 0
        records = collected(parts, drift=at_zero, memory=not has_states(model))
        found = _best_fit(_task(records, *options, errors_of(parts, errors), None, known), wanted)
        for caution in cautions_of(parts, found):
            warnings.warn(caution, stacklevel=2)
    return with_origin(found, parts, model)


def fit_time_domain(
    model: Model,
    u: Multisine,
    y: ArrayLike,
    dt: Scalar,
    noise_cov: ArrayLike | None = None,
    *,
    t0: Scalar = 0.0,
    bounds: ParameterBounds | None = None,
    fixed: ParameterSelection | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    verbose: bool = False,
) -> Fit:
    """Fit a model's parameters to the samples themselves, starting from that model.

    It minimises `prediction_error`. This is the paper's direct estimator, which by Corollary 2
    gives the same estimate as `fit` on the FRF. Its cost grows with the record, but it needs none
    of the FRF's assumptions.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The structure, with the starting values of its parameters.
        u: The multisine that was applied.
        y: (m, n_samples, n_y) outputs in steady state, with sample k taken at `t0 + k·dt`.
        dt: The sampling period in seconds.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y). By default it is estimated jointly, by the log-determinant
            criterion.
        t0: The time of the first sample in seconds.
        bounds: Limits on the parameters, as for `fit`.
        fixed: The parameters that keep their values, as for `fit`.
        max_steps: The most steps to take; 200 by default.
        tol: The relative tolerance on the cost, as for `fit`.
        verbose: Print each step of the solver, as for `fit`.

    Returns:
        The fit.

    Raises:
        ValueError: If the model, the multisine and `y` do not match, or a value is not finite.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> y = ms.simulate(plant, u, 0.1, 200, noise_cov=0.01, key=0)
        >>> print(ms.fit_time_domain(plant, u, y, 0.1, 0.01).model.theta.round(1))
        [4.  0.4 4. ]
    """
    samples = samples_of(u, y, dt, t0, noise_cov)
    logdet = noise_cov is None
    errors = Errors("noise", NoiseLevel("unknown" if logdet else "known"), True)
    options = model, bounds, fixed, logdet, None, None, max_steps, tol, verbose
    return _best_fit(_task(samples, *options, errors, None), "auto")._labelled(model._labels)


def _task(
    data: Data | Collection,
    model: Model,
    bounds: ParameterBounds | None,
    fixed: ParameterSelection | None,
    logdet: bool,
    penalty: Callable[[Model], Scalar] | None,
    optimizer: Optimizer | None,
    max_steps: int | None,
    tol: float | None,
    verbose: bool,
    errors: Errors,
    scatter: Any,
    prior: Prior | None = None,
) -> Task:
    require_match(data, model)
    free = free_indices(model, fixed)
    # The default tolerance is so tight that finite differences of the fitted parameters, with steps
    # of 1e-6, agree with their gradient.
    steps, tolerance = 200, epsilon() / 200
    if optimizer is not None:
        steps, tolerance = 5000, epsilon() ** 0.5
    steps = steps if max_steps is None else count(max_steps, "max_steps", minimum=0)
    tolerance = tolerance if tol is None else scalar(tol, "tol", positive=True)
    start = intact(with_fixed(model, fixed))._labelled(Labels())
    return Task(
        data, start, free, box(model, bounds, free), logdet, penalty, optimizer, steps,
        tolerance, errors, scatter, bool(verbose), prior,
    )  # fmt: skip


def _best_fit(task: Task, wanted: str) -> Fit:
    """The fit by the chosen route or, where that is in doubt, the better of two."""
    route = routes.choose(task, wanted)
    found = _fit_by(route, task)
    if wanted == "auto" and (other := routes.second_choice(task, route, found)):
        second = _fit_by(other, task)
        if found is None or _is_better(second, found):
            found, route = second, other
        else:
            route = Route(route.name, f"{route.reason}; a {other.name} fit was tried too, in vain")
    if found is None:
        raise ValueError(
            "the cost is not finite at the starting model: check it for NaN, and for a pole on an "
            "excited line"
        )
    return with_route(found, route)


def _fit_by(route: Route, task: Task) -> Fit | None:
    """The fit by one route, with its restarts. None if the cost is not finite at the start."""
    if task.verbose:
        print(f"route: {route}")
    found = estimate(routes.posed(route, task), task)
    if found is None or (again := routes.restart(task, route, found)) is None:
        return found
    later = _fit_by(Route(route.name, "the poles have moved far, and get new sections"), again)
    if later is None or not _is_better(later, found):
        return found
    return replace(later, steps=to_device(np.int32(int(later.steps) + int(found.steps))))


def _is_better(new: Fit | None, old: Fit) -> bool:
    return new is not None and float(new.cost) < (1 - _LEAST_GAIN) * float(old.cost)
