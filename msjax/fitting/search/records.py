"""A whole identification from records, whose noise is found along with the model."""

import dataclasses
from typing import Any

import jax
import numpy as np

from msjax._arrays import constant, epsilon, namespace
from msjax._pytree import replace
from msjax.fitting.estimation import fit_at
from msjax.fitting.result.fit import Fit, with_route
from msjax.fitting.result.route import Route
from msjax.fitting.search import doubts, identification, orders
from msjax.fitting.search.descent import Solved
from msjax.fitting.search.family import Family
from msjax.fitting.search.identification import SEARCH, TRACED_STEPS, Found, Request
from msjax.fitting.search.policy import STEPS, cost_without_direct, is_explained, worth
from msjax.fitting.search.pool import Progress, refine, with_slowest
from msjax.fitting.search.starts.records import SCAN_POLES, peak_delays, scan_delays
from msjax.fitting.search.trust import error_from_rest, is_spoilt, unrelated, with_noise
from msjax.fitting.sections.structures import plant_of
from msjax.fitting.sections.target import Units
from msjax.fitting.solve.problem import minimise
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.outputs import lead_slots
from msjax.fitting.timed.part import Part
from msjax.fitting.timed.passes import settled
from msjax.fitting.timed.sections import RecordSections
from msjax.fitting.timed.target import Pulses, RecordTarget, target_for
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.model import response_of
from msjax.models.sections import Sections
from msjax.models.transfer_function import TransferFunction

# Before orders are compared, the samples that precede a first guess of the delay are dropped, and
# _MARGIN more. The guess has _GUESSED_POLES poles. Derived: spare poles can stand for about as many
# samples of delay as there are of them.
_GUESSED_POLES, _MARGIN = 4, 6
# Convention: polynomials may miss the response of the sections by _POLYNOMIAL_ERROR times its
# largest value, which is checked at _CHECKED_LINES lines.
_POLYNOMIAL_ERROR, _CHECKED_LINES = 1e-3, 256
# Where more than noise is left, the last descent stops at a decrement of _ROUGH_AIM·σ² for each
# parameter. Derived: that is a tenth of the standard error that white noise alone would give.
_ROUGH_AIM = 0.01


def for_records(request: Request, records: Collection) -> Request:
    """The request for sections that also have the records' pulses as inputs."""
    family, (n_y, n_u) = request.family, records.shape
    # With one output and one input, any numerator has rank one, so all can be eliminated.
    numerator = "full" if records.shape == (1, 1) and not family.modal else family.numerator
    shape = n_y, n_u + Pulses.of(family.modal, request.delays).size * records.n_records
    family = dataclasses.replace(family, shape=shape, numerator=numerator)
    if request.choose_direct and family.delay and any(x.hold for x in records.parts):
        # Under a hold a feedthrough can stand for any part of a sample of delay, and so would stop
        # the delay from moving. It is tried once the delay has been found.
        family = dataclasses.replace(family, feedthrough=False)
    return dataclasses.replace(request, family=family)


def on_host(
    records: Collection, request: Request, plain: Request | None, progress: Progress
) -> tuple[Fit, str | None]:
    """The fit with NumPy leaves, and any warning. With `plain`, the delay must prove itself."""
    target, units = _target(records, request)
    rough = _without_lead_in(target.simplified(0), None)
    if request.family.delay and request.highest is not None:
        guess = peak_delays(rough, request.family.delay)
        guess = scan_delays(request.family, rough, _GUESSED_POLES, guess, 1)[0]
        rough = _without_lead_in(rough, guess + _MARGIN * max(x.dt for x in rough.records.parts))
    found = identification.searched(request, rough, records.has_scale, progress)
    while True:
        judged = error_from_rest(found.family, found.solved.model, rough)
        best, coloured, refused = _with_noise_and_form(found, target, request, plain, progress)
        problem, solved = _finished(best, target, coloured, refused, units, request)
        order = found.solved.model.order
        simpler = [x for x in found.candidates if x.order < order and np.isfinite(x.criterion)]
        if not (refused and simpler and is_spoilt(best.family, solved.model, rough, judged)):
            break
        # The last descent has found an optimum that simulates badly, so the next best order wins.
        model = found.tried[min(simpler, key=lambda x: x.criterion).order]
        rated = [x._replace(criterion=np.inf) if x.order >= order else x for x in found.candidates]
        found = found._replace(solved=refine(found.family, model, rough), candidates=tuple(rated))
    errors, reason = request.errors, SEARCH.reason
    if refused:
        errors = dataclasses.replace(errors, kind=errors.kind.replace("auto", "robust"))
        reason += "; the residual is more than coloured noise, so all lines have the same weight"
    shape = problem.records.noise_shape(problem.target.errors(solved.model)) if refused else None
    fit = with_route(fit_at(problem, solved.solution, errors, shape), Route(SEARCH.name, reason))
    order = solved.model.order
    identification.require_faithful(_is_faithful(fit, solved.model, units), request, order)
    caution = doubts.instability(best.family, best.solved, coloured, units.omega) or best.caution
    caution = unrelated(best.family, best.solved, coloured) or caution
    # The search had other weights, so its costs are put on the scale of the fit's.
    unit = sum(float(fit.cost) / (x.cost or 1) for x in best.candidates if x.order == order)
    rated = [x._replace(cost=x.cost * unit) for x in best.candidates]
    return best._replace(candidates=tuple(rated)).told(fit, units), caution


def _with_noise_and_form(
    found: Found, target: RecordTarget, request: Request, plain: Request | None, progress: Progress
) -> tuple[Found, RecordTarget, bool]:
    """What is left when the delay and the feedthrough are decided, and what `with_noise` gives."""
    # With other samples left out, the initial state is another.
    own = _without_lead_in(target.simplified(0), found.solved.model.delay)
    model = refine(found.family, found.solved.model, own, 0).model
    coloured, refused = with_noise(found.family, model, own)
    found = _decided(found, request, coloured)
    if plain is None:
        return found, coloured, refused
    options = [found, _decided(_undelayed(found), plain, coloured)]
    if model.order <= SCAN_POLES and not _is_far_better(found, options[1], coloured):
        # A pole has more parameters than a delay, so no higher order can win.
        plain = dataclasses.replace(plain, highest=plain.highest and max(model.order, plain.lowest))
        other = identification.searched(plain, coloured, target.records.has_scale, progress)
        same = other.solved.model.order == model.order
        other = found._replace(family=other.family, solved=other.solved) if same else other
        options.append(_decided(other, plain, coloured))
    return _likeliest(options, coloured), coloured, refused


def _finished(
    found: Found,
    target: RecordTarget,
    coloured: RecordTarget,
    refused: bool,
    units: Units,
    request: Request,
) -> tuple[RecordSections, Solved]:
    """The last passes, which start from the colour that was found, with all the samples."""
    family, held = found.family, with_slowest(found.family, coloured)
    inside = (found.solved.solution.x >= held.limits(found.solved.model)[0]).all()
    if inside and not is_explained(found.solved.model, _size(found), coloured):
        family = held
    damped = orders.without_needles(family, found.solved, coloured).model
    start = replace(target, records=target.records.mapped(_with_noise_of, coloured.records.parts))
    problem = _posed(identification.ascending(family, damped), family, start, units, request)
    if refused:
        aim = _ROUGH_AIM * _size(found)
        least = aim / target.n_values
        problem = settled(problem, lambda x, tol: minimise(x, STEPS, max(tol, least)), 0, most=1)
        solved = identification.finished(
            family, problem.model, problem.target, request.verbose, aim
        )
    else:
        problem = problem.settled(lambda x, tol: minimise(x, STEPS, tol))
        solved = identification.finished(family, problem.model, problem.target, request.verbose)
    return replace(problem, model=solved.model, limits=family.limits(solved.model)), solved


@jax.jit(static_argnames=("request", "slots"))
def _in_lanes(records: Collection, request: Request, slots: int) -> Fit:
    target, units = _target(records, request)
    if not request.family.feedthrough:
        request = dataclasses.replace(request, choose_direct=False)
    model = identification.in_lanes(request, constant(target))
    model = _folded(model, constant(target))
    problem = replace(_posed(model, request.family, target, units, request), slots=slots)
    problem = problem.settled(lambda x, tol: minimise(x, TRACED_STEPS, tol))
    fit, fitted = identification.lanes_finished(problem, request, None)
    return identification.unless_unfaithful(fit, _is_faithful(*constant((fit, fitted, units))))


def traced(records: Collection, request: Request) -> Fit:
    """The fit of the order `request.lowest`, with NaN in a lane that failed."""
    return _in_lanes(
        records, request, lead_slots(records, request.known and np.array(request.known))
    )


def _target(records: Collection, request: Request) -> tuple[RecordTarget, Units]:
    return request.delayed(*target_for(records, Pulses.of(request.family.modal, request.delays)))


def _posed(
    model: Sections, family: Family, target: RecordTarget, units: Units, request: Request
) -> RecordSections:
    order = model.order if request.highest is not None else request.lowest
    form = dataclasses.replace(request, family=family).form(order, family.feedthrough)
    return RecordSections(model, target, family.limits(model), units, form)


def _without_lead_in(target: RecordTarget, delay: Any) -> RecordTarget:
    gaps = [x.noise.gaps for x in target.records.parts]
    delay = target.known if delay is None else delay
    return replace(target, records=target.records.without_lead_in(delay, gaps, None))


def _with_noise_of(part: Part, other: Part) -> Part:
    return replace(part, noise=other.noise.factored(gaps=part.noise.gaps), colour=other.colour)


def _folded(model: Sections, target: RecordTarget) -> Sections:
    """The model with each mode at its lowest alias, from which held samples cannot tell it."""
    parts = target.records.parts
    if len({x.source for x in parts}) > 1 or not parts[0].hold:
        return model
    xp, (p, q) = namespace(model, target), model.den.T
    rate, square = 2 * np.pi / (parts[0].dt * model.scale), p - q**2 / 4
    beyond = model.paired & (square > rate**2 / 4)
    alias = (xp.sqrt(xp.abs(square)) + rate / 2) % rate - rate / 2
    return replace(model, den=xp.stack([xp.where(beyond, alias**2 + q**2 / 4, p), q], axis=1))


def _undelayed(found: Found) -> Found:
    model = replace(found.solved.model, delay=None)
    family = dataclasses.replace(found.family, delay=None)
    return found._replace(family=family, solved=Solved(model, found.solved.solution))


def _decided(found: Found, request: Request, target: RecordTarget) -> Found:
    """The model refined on this target, with a feedthrough only if the data speak for one."""
    family, solved = found.family, refine(found.family, _folded(found.solved.model, target), target)
    if request.choose_direct and family.feedthrough:
        solved = orders.simplest_feedthrough(family, solved, target)
    elif request.choose_direct:
        other = refine(family, replace(solved.model, has_direct=np.True_), target)
        size = family.n_parameters(solved.model.order)
        if solved.cost > cost_without_direct(other.model, other.cost, size, target):
            solved = other
    family = dataclasses.replace(family, feedthrough=bool(solved.model.has_direct))
    return found._replace(family=family, solved=solved)


def _size(found: Found) -> int:
    return found.family.n_parameters(found.solved.model.order)


def _likeliest(options: list[Found], target: RecordTarget) -> Found:
    each = min(worth(x.solved.cost, _size(x), target) for x in options)
    return min(options, key=lambda x: np.nan_to_num(x.solved.cost + each * _size(x), nan=np.inf))


def _is_far_better(delayed: Found, plain: Found, target: RecordTarget) -> bool:
    """Whether the delay spans a cycle of the fastest pole, which no other model could mimic."""
    model = delayed.solved.model
    cycle = 2 * np.pi * model.order / min(abs(model.poles()).max(), 1)
    return model.delay.max() > cycle and _likeliest([delayed, plain], target) is delayed


def _is_faithful(fit: Fit, model: Sections, units: Units) -> Any:
    """Whether polynomials still have the response of the sections."""
    if not isinstance(fit.model, TransferFunction | MatrixFraction):
        return True
    xp, (n_y, n_u) = namespace(fit, model), fit.model._shape()
    omega = units.omega * np.geomspace(epsilon() ** 0.25, 1, _CHECKED_LINES)
    plant = plant_of(units.physical(model), (n_y, n_u))
    real, imag = xp.split(plant.rational(plant.functions(omega)), 2, axis=1)
    own = response_of(replace(fit.model, delay=None), omega).reshape(len(omega), -1).T
    return (abs(own - real - 1j * imag).max(1) <= _POLYNOMIAL_ERROR * abs(own).max(1)).all()
