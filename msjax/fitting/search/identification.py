"""A whole identification, on the host or under a trace: search, finish, and the public result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msjax._arrays import chosen, constant, epsilon, namespace, to_host
from msjax._pytree import replace
from msjax.fitting.cost import ml_cost
from msjax.fitting.errors.choice import Errors
from msjax.fitting.estimation import fit_at
from msjax.fitting.result.fit import Candidate, Fit, candidate_table, pole_table
from msjax.fitting.result.route import Route
from msjax.fitting.search import doubts, lanes, orders
from msjax.fitting.search.descent import Solved, descend
from msjax.fitting.search.family import Family
from msjax.fitting.search.policy import variance_of
from msjax.fitting.search.pool import Progress, is_smooth
from msjax.fitting.sections.problem import SectionProblem
from msjax.fitting.sections.structures import Form, aligned
from msjax.fitting.sections.target import Target, Units, target_of
from msjax.fitting.solve.problem import minimise
from msjax.fitting.solve.status import Status
from msjax.frf.frf import FRF
from msjax.models.constraints import Constraints
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.sections import Sections
from msjax.models.transfer_function import TransferFunction

SEARCH = Route("sections", "identify searches among sums of sections")

# The search may use simpler weights, which are faster, if they are within a relative error of
# _WEIGHT_TOLERANCE. The last descent uses the exact ones. Tried: two plants whose noise level
# varies between entries and lines reach their optimum at half and at twice this value.
_WEIGHT_TOLERANCE = 0.25
# The last descent on the host aims at a decrement of _FINAL_DECREMENT·σ².
# Derived: the estimate is then within √(10⁻⁶) = 0.001 standard errors of the optimum.
_FINAL_DECREMENT = 1e-6
# The last descent runs in stages of _STAGE_STEPS steps. It also counts as converged once a stage
# lowers the cost by less than _NEGLIGIBLE_GAIN·σ², since spare poles give the cost flat, curved
# valleys in which it would go on for long.
# Tried: no case changes from half to twice either constant.
_NEGLIGIBLE_GAIN = 0.1
_STAGE_STEPS = (3, 12, *[50] * 6)
# The most steps of the last descent under a trace. Tried: see `_START_ROUNDS` in lanes.py.
TRACED_STEPS = 40
# When the order is chosen, p ≤ _MAX_PARAMETER_FRACTION·d, so that a residual is left to judge by.
# The key is whether the noise level is known.
# Tried: no case changes from half to 1.2 times these values.
_MAX_PARAMETER_FRACTION = {True: 0.8, False: 0.5}
# The fitted sections, of cost V, may be converted to a transfer function or a matrix fraction if
# that changes the cost by at most _POLYNOMIAL_TOLERANCE·(V + d·σ²).
# Tried: a sound transfer function of order 12 is still accepted at half this value.
_POLYNOMIAL_TOLERANCE = 0.01
# Convention: the warning about noise-free data names the lowest order whose relative rms error is
# below _CLOSE_MATCH.
_CLOSE_MATCH = 1e-4


@dataclasses.dataclass(frozen=True)
class Request:
    """What to identify. The order is `lowest`, or chosen up to `highest` among the `multiple`s."""

    family: Family
    structure: type
    lowest: int
    highest: int | None
    multiple: int
    choose_direct: bool
    choose_derivative: bool
    any_phase: bool  # the data come from elsewhere, and may have the sign of their phase wrong
    errors: Errors
    verbose: bool
    shape: tuple[int, int]  # that of the plant, whereas the family's also counts any pulses
    known: tuple[tuple[float, ...], ...] | None  # a given delay, which the family lacks

    @property
    def delays(self) -> tuple[int, ...] | None:
        """The shape of the delays, whether they are estimated or known."""
        return self.family.delay if self.known is None else np.shape(self.known)

    def target(self, frf: FRF) -> tuple[Target, Units]:
        return self.delayed(*target_of(frf, mixed=self.delays is None or self.delays[0] == 1))

    def delayed(self, target: Any, units: Units) -> tuple[Any, Units]:
        """The target for models that leave out the known delay."""
        if self.known is None:
            return target, units
        return target.with_delay(np.array(self.known) * units.omega), units

    def form(self, order: int, direct: bool) -> Form:
        family = self.family
        constraints = Constraints(None, family.stable, family.rigid_body, family.integrators)
        given = {} if self.known is None else {"delay": np.array(self.known)}
        given = {name: x.reshape(()) if x.size == 1 else x for name, x in given.items()}
        return Form(constraints, None, given, self.structure, self.shape, order, direct)


class Found(NamedTuple):
    """The end of a search, with the orders and models that it tried, and any warning."""

    family: Family
    solved: Solved
    candidates: tuple[Candidate, ...]
    tried: dict[int, Sections]
    caution: str | None

    def told(self, fit: Fit, units: Units) -> Fit:
        """The fit with the tables of what was tried."""
        poles = pole_table({n: units.omega * np.unique(x.poles()) for n, x in self.tried.items()})
        return replace(fit, _candidates=candidate_table(self.candidates), _tried_poles=poles)


def on_host(frf: FRF, scatter: Any, request: Request, progress: Progress) -> tuple[Fit, str | None]:
    """The fit with NumPy leaves, and anything that the caller must be warned of."""
    target, units = request.target(frf)
    rough = target.simplified(_WEIGHT_TOLERANCE)
    found = family, solved, candidates, _, caution = searched(
        request, rough, frf.noise_level.has_scale, progress
    )
    if request.choose_direct:
        solved = orders.simplest_feedthrough(family, solved, rough)
        family = dataclasses.replace(family, feedthrough=bool(solved.model.has_direct))
    # If the order was given, and the model matches five digits of the data but leaves more than
    # noise, the search has finished it already. It is not damped or refined again, since a higher
    # order could then fit worse than a lower one.
    settled = not candidates and is_smooth(family, solved.model, rough)
    model = ascending(
        family, (solved if settled else orders.without_needles(family, solved, rough)).model
    )
    if settled and rough.weights.work() == target.weights.work():
        solved = descend(model, target, family.limits(model), 0, _FINAL_DECREMENT)
        solved = solved.ended(status=np.int32(Status.CONVERGED))
    else:
        if rough.weights.work() < target.weights.work():
            model = finished(family, model, rough, request.verbose).model
        solved = finished(family, model, target, request.verbose)
    form = request.form(model.order, family.feedthrough)
    problem = SectionProblem(solved.model, target, family.limits(solved.model), units, form)
    fit = fit_at(problem, solved.solution, request.errors, scatter)
    require_faithful(_is_faithful(fit, frf, target, family), request, model.order)
    caution = doubts.instability(family, solved, rough, units.omega) or caution
    if request.any_phase:
        caution = doubts.reversed_phase(family, solved, rough) or caution
    return found.told(fit, units), caution


def searched(request: Request, target: Target, has_scale: bool, progress: Progress) -> Found:
    """The best model of the order that was asked for, or else of the best order."""
    family = request.family
    if request.highest is None:
        solved = orders.best_of_order(family, target, request.lowest, progress)
        found = Found(family, solved, (), {}, None)
    else:
        found = Found(family, *_chosen(request, target, has_scale, progress))
    if not family.modal:
        return found
    derivative, doubt = doubts.kind_of_modes(family, found.solved, target)
    if request.choose_derivative and derivative != family.derivative:
        family = dataclasses.replace(family, derivative=derivative)
        again = dataclasses.replace(request, family=family, choose_derivative=False)
        return searched(again, target, has_scale, progress)
    return found._replace(caution=doubt or found.caution)


def require_faithful(faithful: Any, request: Request, order: int) -> None:
    if not faithful:
        raise ValueError(
            f"a {request.structure.__name__} cannot hold the fit of order {order}: its "
            "coefficients lose too many digits or, in a matrix fraction, the outputs do not see "
            'equal numbers of states. Use structure="state_space"'
        )


def traced(frf: FRF, scatter: Any, request: Request) -> Fit:
    """The fit of the order `request.lowest`, with NaN in a lane that failed."""
    target, units = request.target(frf)
    fit = _in_lanes(target, units, request, scatter)
    return unless_unfaithful(fit, _is_faithful(*constant((fit, frf, target)), request.family))


def unless_unfaithful(fit: Fit, faithful: Any) -> Fit:
    """The fit, or NaN in a lane whose public model is not what was fitted."""
    if faithful is True:
        return fit
    failed = jax.tree.map(lambda x: x * jnp.nan, constant((fit.model, fit.cost)))
    model, cost = chosen(faithful, (fit.model, fit.cost), failed)
    status = jnp.where(faithful, fit._code, Status.NOT_FINITE.value)
    return replace(fit, model=model, cost=cost, status=status)


@jax.jit(static_argnames="request")
def _in_lanes(target: Target, units: Units, request: Request, scatter: Any) -> Fit:
    family, order = request.family, request.lowest
    model = in_lanes(request, constant(target))
    form = request.form(order, family.feedthrough)
    problem = SectionProblem(model, target, family.limits(model), units, form)
    return lanes_finished(problem, request, scatter)[0]


def in_lanes(request: Request, target: Target) -> Sections:
    """The aligned model that the search under a trace finds."""
    family, order = request.family, request.lowest
    model = lanes.search(family, target.simplified(_WEIGHT_TOLERANCE), order, request.choose_direct)
    moving = np.arange(order - family.fixed_order)
    return aligned(model, moving, family.rigid_body, family.integrators)


def lanes_finished(problem: SectionProblem, request: Request, scatter: Any) -> tuple[Fit, Any]:
    """The fit after the last descent under a trace, and its sections."""
    frozen, size = constant(problem), request.family.n_parameters(request.lowest)
    solution = minimise(frozen, TRACED_STEPS, epsilon() / 200, request.verbose)
    variance = variance_of(solution.local.value, size, frozen.target)
    flat = solution.decrement < _NEGLIGIBLE_GAIN / TRACED_STEPS * variance
    solution = solution._replace(status=jnp.where(flat, Status.CONVERGED.value, solution.status))
    fitted = frozen.model_at(frozen.variables(solution))
    return fit_at(problem, solution, request.errors, scatter), fitted


def _chosen(
    request: Request, target: Target, has_scale: bool, progress: Progress
) -> tuple[Solved, tuple[Candidate, ...], dict[int, Sections], str | None]:
    """What `best_order` gives, with a caution if a limit and not the data decided it."""
    assert request.highest is not None
    family, highest, room = (
        request.family,
        request.highest,
        target.n_values * _MAX_PARAMETER_FRACTION[has_scale],
    )
    while highest > request.lowest and family.n_parameters(highest) > room:
        highest -= 1
    solved, candidates, tried = orders.best_order(
        family, target, has_scale, (request.lowest, highest), request.multiple, progress
    )
    order, size = solved.model.order, family.n_parameters(solved.model.order)
    noise = 2 * target.n_values * max(has_scale, variance_of(0.0, size, target))
    if order + request.multiple <= highest:
        return solved, candidates, tried, None
    close = min(
        (c.order for c in candidates if c.cost < _CLOSE_MATCH**2 * target.squares()), default=0
    )
    if not has_scale and 0 < 2 * close < order:
        caution = (
            f"these data have next to no noise, so each order gains up to the highest tried, "
            f"{order}. Order {close} already matches them to {100 * _CLOSE_MATCH:g} %: give that "
            "order for a model whose modes mean something"
        )
        return solved, candidates, tried, caution
    if solved.cost <= noise:
        return solved, candidates, tried, None
    remedy = (
        "raise max_order" if highest == request.highest else "excite more lines, or give the order"
    )
    caution = f"the best order is the highest tried, {order}, and a higher one may fit better"
    return solved, candidates, tried, f"{caution}: {remedy}"


def ascending(family: Family, model: Sections) -> Sections:
    """Aligned sections: the pairs in order of frequency, and then the real poles."""
    kind = np.where(model.moving[:, 0], 2 - model.degrees, 3 - model.paired)
    model = model.taken(np.lexsort((np.abs(model.poles()).mean(axis=1), kind)))
    return aligned(model, np.flatnonzero(model.moving), family.rigid_body, family.integrators)


def finished(
    family: Family, model: Sections, target: Target, verbose: bool, aim: float = _FINAL_DECREMENT
) -> Solved:
    """Descend on the exact cost, by Newton's method, to a decrement of `aim`·σ²."""
    steps, before, size = np.int32(0), np.inf, family.n_parameters(model.order)
    for stage in _STAGE_STEPS:
        bounds = family.limits(model)
        solved = descend(
            model,
            target,
            bounds,
            stage,
            aim / target.n_values,
            newton=aim <= _FINAL_DECREMENT,
            verbose=verbose,
        )
        model, steps = solved.model, steps + solved.solution.steps
        gain = min(
            before - solved.cost,
            solved.solution.decrement * _STAGE_STEPS[-1] if steps > _STAGE_STEPS[0] else np.inf,
        )
        if gain < _NEGLIGIBLE_GAIN * variance_of(solved.cost, size, target):
            solved = solved.ended(status=np.int32(Status.CONVERGED))
        if solved.solution.status == Status.NOT_FINITE:
            raise ValueError("no model has a finite cost on these data: check the FRF and its std")
        if solved.solution.status == Status.CONVERGED:
            break
        before = solved.cost
    return solved.ended(steps=steps)


def _is_faithful(fit: Fit, frf: FRF, target: Target, family: Family) -> Any:
    """Whether the public model still has the cost of the sections, and is stable if it must be."""
    model = fit.model
    if not isinstance(model, TransferFunction | MatrixFraction):
        return True
    xp = namespace(fit)
    if xp is np and not np.isfinite(model.theta).all():
        return False
    noise = float(frf.noise_level.has_scale) + variance_of(0.0, 0, target)
    faithful = abs(ml_cost(frf, model) - fit.cost) <= _POLYNOMIAL_TOLERANCE * (
        fit.cost + frf.n_values * noise
    )
    if family.stable and isinstance(model, MatrixFraction) and xp is np:
        poles = to_host(model.poles())
        faithful &= (poles.real <= epsilon() ** 0.5 * np.abs(poles)).all()
    return faithful
