"""A model from an FRF alone."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from msjax._arrays import count, epsilon, is_traced, to_device, to_host
from msjax._pytree import replace
from msjax.fitting.fit import assemble, spread_at
from msjax.fitting.redundancy import spread_of
from msjax.fitting.result import Candidate, Fit
from msjax.fitting.search import convert
from msjax.fitting.search.orders import best_of_order, best_order, simplest_feedthrough
from msjax.fitting.search.refine import finish
from msjax.fitting.search.sections import Family, Sections
from msjax.fitting.search.target import Target, target_of
from msjax.frf.frf import FRF, require_frf
from msjax.models.model import Model

_STRUCTURES: dict[str, tuple[Any, Any]] = {
    "state_space": ("states", None),
    "modal": ("modal", convert.as_modal),
    "transfer_function": ("full", convert.as_transfer_function),
    "matrix_fraction": ("states", convert.as_matrix_fraction),
}


# The matrices are small: more BLAS threads gain nothing, and on a busy machine cost dearly.
@threadpool_limits.wrap(limits=1, user_api="blas")
def identify(
    frf: FRF,
    order: int | None = None,
    *,
    structure: str = "state_space",
    delay: bool = False,
    stable: bool = True,
    feedthrough: bool | None = None,
    rigid_body: int = 0,
    integrators: int = 0,
    max_order: int = 60,
) -> Fit:
    """Workflow. The maximum-likelihood model of an FRF, with no starting point needed.

    Args:
        order: the number of states, poles at zero included: twice the number of modes of a modal
            model, the degree of a transfer function's denominator, and n_D · n_y for a matrix
            fraction. By default the Bayesian information criterion chooses it, and the result's
            `candidates` holds the comparison.
        structure: "state_space", "modal", "transfer_function" or "matrix_fraction".
        delay: also estimate one delay, shared by all channels and not negative.
        stable: keep the poles in the left half plane, but for those held at zero.
        feedthrough: whether the model has a direct term; by default, if the data speak for one.
        rigid_body: the number of rigid-body modes, each a double pole held at zero.
        integrators: the number of single poles held at zero.
        max_order: the highest order to try when choosing it.
    """
    require_frf(frf)
    if is_traced(frf):
        raise ValueError("identify cannot be traced: call it once, then use fit under jit or vmap")
    if structure not in _STRUCTURES:
        raise ValueError(f"structure must be one of {', '.join(_STRUCTURES)}, not {structure!r}")
    if delay not in (True, False):
        raise ValueError("delay is True or False; to hold a known delay, use fit with fixed=")
    numerator, converter = _STRUCTURES[structure]
    n_y, n_u = frf.response.shape[1:]
    family = Family(
        (n_y, n_u), numerator, bool(stable), bool(delay), feedthrough is not False,
        count(rigid_body, "rigid_body", minimum=0), count(integrators, "integrators", minimum=0),
    )  # fmt: skip
    _require_poles_at_zero(family, structure, frf)
    multiple = {"modal": 2, "matrix_fraction": n_y}.get(structure, 1)
    lowest = _allowed(order, multiple, family, structure)
    d = frf.n_values
    if feedthrough is None and family.n_parameters(lowest) >= d:
        family = dataclasses.replace(family, feedthrough=False)
    _require_determined(family, lowest, multiple, d)

    target = target_of(frf)
    candidates: tuple[Candidate, ...] = ()
    if order is None:
        model, candidates = _chosen(family, target, lowest, count(max_order, "max_order"), multiple)
    else:
        model = best_of_order(family, target, lowest)
    if feedthrough is None and family.feedthrough:
        model = simplest_feedthrough(model, target)
    model, solution = finish(model.ascending(), target)

    cost: Any = np.float64(model.cost)
    if converter is None:
        spread = spread_of(solution.hessian).mapped(convert.state_space_slopes(model, target.units))
        public = convert.as_state_space(model, target.units)
    else:
        public, held = converter(model, target.units)
        cost, spread = to_host(spread_at(frf, public, held))
        faithful = abs(cost - model.cost) <= 0.01 * (model.cost + d * target.variance)
        if not faithful or (stable and structure == "matrix_fraction" and _is_unstable(public)):
            raise ValueError(
                f"a {structure} model cannot hold the fit of order {model.order}: its coefficients "
                "lose too many digits or, in a matrix fraction, the outputs do not see equal "
                'numbers of states. Use structure="state_space"'
            )
    # An all-zero output carries no noise, so neither it nor its own parameters count.
    live = int(np.asarray(frf.response).any(axis=(0, 2)).sum())
    rest = dataclasses.replace(model.family, shape=(live, n_u))
    n_values = (
        d // n_y * live + model.family.n_parameters(model.order) - rest.n_parameters(model.order)
    )
    result = assemble(
        public,
        cost,
        solution.status,
        solution.steps,
        spread,
        n_y,
        n_values,
        frf.noise_level,
        frf.exact,
    )
    return to_device(replace(result, candidates=candidates))


def _chosen(
    family: Family, target: Target, lowest: int, max_order: int, multiple: int
) -> tuple[Sections, tuple[Candidate, ...]]:
    """The best order, with a warning if a limit and not the data decided it."""
    # Enough values must be left over to judge by, and more if they also set the noise level.
    room = target.n_reals * (0.8 if target.noise_known else 0.5)
    highest = max(max_order, lowest)
    while highest > lowest and family.n_parameters(highest) > room:
        highest -= 1
    model, candidates = best_order(family, target, highest, multiple)
    if model.order + multiple > highest and model.cost > 2 * target.n_reals * target.variance:
        remedy = (
            "raise max_order" if highest >= max_order else "excite more lines, or give the order"
        )
        warnings.warn(
            f"the best order is the highest tried, {model.order}, and a higher one may fit better: "
            f"{remedy}",
            stacklevel=4,
        )
    return model, candidates


def _is_unstable(model: Model) -> bool:
    poles = np.asarray(model.poles())
    return bool((poles.real > epsilon() ** 0.5 * np.abs(poles)).any())


def _allowed(order: int | None, multiple: int, family: Family, structure: str) -> int:
    """The order asked for, or else the lowest that the structure can have."""
    least = max(family.fixed_order, multiple)
    if order is None:
        return least
    order = count(order, "order")
    if order < family.fixed_order:
        raise ValueError(f"order {order} is too low: it includes the {least} poles held at zero")
    if order % multiple:
        raise ValueError(
            f"order is the number of states, which for this {structure} model is a multiple of "
            f"{multiple}, but {order} was given"
        )
    return order


def _require_determined(family: Family, order: int, multiple: int, d: int) -> None:
    if family.n_parameters(order) > d:
        possible = [n for n in range(multiple, order, multiple) if family.n_parameters(n) <= d]
        remedy = f"lower the order to {possible[-1]} or " if possible else ""
        raise ValueError(
            f"the data cannot determine order {order}: that takes {family.n_parameters(order)} "
            f"parameters, but the FRF holds {d} real values; {remedy}excite more lines"
        )


def _require_poles_at_zero(family: Family, structure: str, frf: FRF) -> None:
    if not family.fixed_order:
        return
    held, room = family.rigid_body + family.integrators, min(family.shape)
    if frf.has_dc:
        raise ValueError("a pole at zero has no finite response at the FRF's DC line: leave it out")
    if structure == "matrix_fraction" or (structure == "modal" and family.integrators):
        raise ValueError(f'a {structure} model cannot hold these poles at zero: use "state_space"')
    if structure == "transfer_function" and held > 1:
        raise ValueError("a transfer function takes rigid_body=1 or integrators=1, for any rank")
    if max(family.rigid_body, family.integrators) > room or (room == 1 and held > 1):
        raise ValueError(
            f"with (outputs, inputs) = {family.shape}, the data cannot tell {held} modes at zero "
            "apart: lower rigid_body or integrators"
        )
