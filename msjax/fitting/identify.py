"""A model from the data alone."""

import dataclasses
import functools
import warnings
from typing import Any, Literal

import numpy as np

from msjax._arrays import count, is_traced, numeric, to_device
from msjax._linalg import on_one_thread
from msjax._progress import running_note
from msjax._pytree import replace
from msjax._types import ArrayLike
from msjax.fitting.balance import balanced
from msjax.fitting.cost import channels
from msjax.fitting.errors.choice import errors_for
from msjax.fitting.fit import fit as fit_from
from msjax.fitting.known import with_relative_degree
from msjax.fitting.result.fit import Fit, with_origin, with_route
from msjax.fitting.screening import without_wild_lines
from msjax.fitting.search import records as in_records
from msjax.fitting.search.delay_choice import with_or_without_delay
from msjax.fitting.search.family import Family
from msjax.fitting.search.identification import SEARCH, Request, on_host, traced
from msjax.fitting.search.policy import price
from msjax.fitting.timed.collection import (
    Collection,
    Measured,
    collected,
    errors_of,
    has_records,
    listed,
)
from msjax.fitting.timed.doubts import cautions_of, has_images, is_held
from msjax.frf.frf import FRF
from msjax.frf.joint import joined, scatter_ratio
from msjax.models.matrix_fraction import MatrixFraction
from msjax.models.modal import Modal, derivative_of
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

_STRUCTURES: dict[str, tuple[Literal["states", "modal", "full"], type]] = {
    "state_space": ("states", StateSpace),
    "modal": ("modal", Modal),
    "transfer_function": ("full", TransferFunction),
    "matrix_fraction": ("states", MatrixFraction),
}


def identify(
    frf: Measured,
    order: int | None = None,
    *,
    structure: str = "state_space",
    delay: bool | Literal["auto", "outputs", "inputs"] | ArrayLike | None = None,
    stable: bool = True,
    feedthrough: bool | None = None,
    rigid_body: int = 0,
    integrators: int = 0,
    max_order: int = 60,
    progress: bool | None = None,
    errors: Literal["auto", "noise", "robust"] = "auto",
    derivative: int | None = None,
    verbose: bool = False,
    wild_lines: Literal["drop", "keep"] = "drop",
    relative_degree: int | None = None,
) -> Fit:
    """Find the maximum-likelihood model of an FRF or of records, with no start and no order.

    It searches for the global minimum of `ml_cost`, which is the two-step estimator in Corollary 2
    of the paper. It warns if the data speak against the chosen options, as when they fit far better
    with their phase reversed. The model carries the constraints below, so that `fit` keeps them.

    On concrete data it runs in NumPy, and compiles nothing for a state space or a modal model. With
    the order given it is also a kernel: it works under `jit`, `vmap` and `grad`, where each lane
    has its own status and the derivatives are those of the optimum.

    Args:
        frf: An FRF or a `TimeData`, or a list of independent ones with the same channels.
        order: The number of states, poles at zero included. That is twice the number of modes of a
            modal model, the degree of a transfer function's denominator, and n_D · n_y for a matrix
            fraction. By default the Bayesian information criterion chooses it.
        structure: "state_space", "modal", "transfer_function" or "matrix_fraction".
        delay: True estimates one delay for all channels, and "outputs" or "inputs" one for each. No
            delay is negative. "auto" keeps one delay if the data show it, and cannot be traced.
            The default is "auto" for concrete records, and otherwise False. A float is a known
            delay in seconds, and so is (n_y, 1) for the outputs or (1, n_u) for the inputs.
            The integer 1 means True.
        stable: Keep the poles in the left half plane, but for those kept at zero.
        feedthrough: Whether the model has a direct term. By default it has one if the data speak
            for it.
        rigid_body: The number of rigid-body modes, each a double pole kept at zero.
        integrators: The number of single poles kept at zero.
        max_order: The highest order to try when choosing it.
        progress: Whether to show how a long search is going. By default on terminals and in
            notebooks.
        errors: The kind of covariance: "noise", "robust" or "auto", as for `fit`.
        derivative: For a modal model, 0, 1 or 2 if the outputs are displacements, velocities or
            accelerations. By default the data decide, but under a trace or with a rigid body it is
            0.
        verbose: Print each step of the last descents, which finish the model that was found.
        wild_lines: Lines that stand out with no trace in their neighbours are named in a warning
            and left out, unless the call is traced. "keep" fits them too, perhaps with modes.
        relative_degree: If it is known, the r for which every entry falls as 1/ω^r or faster.

    Returns:
        The fit. If the order was chosen, its `candidates` give the comparison.

    Raises:
        ValueError: If the data cannot determine the order asked for, the structure cannot have that
            order or its polynomials lose too many digits, poles at zero meet a DC line, or a traced
            call leaves the order open.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine(np.linspace(0.5, 5, 20))
        >>> modes = ms.identify(ms.sample_frf(0, plant, u, 0.1, 2000, 0.01)).modes()
        >>> print(modes.frequency.round(2), modes.damping.round(2))
        [2.] [0.1]
    """
    parts, timed = listed(frf), has_records(frf)
    whole: Any = collected(parts, drift=bool(rigid_body)) if timed else joined(parts)
    delay = ("auto" if timed and not is_traced(parts) else False) if delay is None else delay
    if structure not in _STRUCTURES:
        raise ValueError(f"structure must be one of {', '.join(_STRUCTURES)}, not {structure!r}")
    if wild_lines not in ("drop", "keep"):
        raise ValueError(f'wild_lines must be "drop" or "keep", but is {wild_lines!r}')
    n_y, n_u = channels(whole)
    shapes = {False: None, True: (1, 1), "auto": (1, 1), "outputs": (n_y, 1), "inputs": (1, n_u)}
    known = _known_delay(delay, n_y, n_u)
    delay = delay if known is None and not np.asarray(delay).ndim else False
    if delay not in list(shapes):
        raise ValueError('delay is True, False, "auto", "outputs", "inputs", or a float in seconds')
    degree = 0 if relative_degree is None else count(relative_degree, "relative_degree", minimum=0)
    if degree and feedthrough:
        raise ValueError("a model with a feedthrough has the relative degree 0: leave one out")
    feedthrough = False if degree else feedthrough
    if degree > 1 and structure == "modal":
        if degree > 2 or derivative:
            raise ValueError(
                'a modal model has the relative degree 2, less its derivative: use "state_space"'
            )
        degree, derivative = 1, 0
    if is_traced(whole) and (order is None or delay == "auto"):
        raise ValueError(
            'a traced model has one shape: give the order, and not delay="auto". '
            "Call identify once on concrete data to choose them"
        )
    feedthrough = None if feedthrough is None else bool(feedthrough)
    family = Family(
        (n_y, n_u), _STRUCTURES[structure][0], bool(stable), None, feedthrough is not False,
        count(rigid_body, "rigid_body", minimum=0), count(integrators, "integrators", minimum=0),
        derivative_of(derivative or 0),
    )  # fmt: skip
    if derivative is not None and structure != "modal":
        raise ValueError(
            'derivative is for structure="modal"; the others hold any, so leave it out'
        )
    _require_poles_at_zero(family, structure, any(isinstance(x, FRF) and x.has_dc for x in parts))
    multiple = {"modal": 2, "matrix_fraction": n_y}.get(structure, 1)
    lowest = _allowed(order, multiple, family, structure)
    least = {"state_space": (degree - 1) * min(n_y, n_u) + 1}.get(structure, degree * multiple)
    if order is not None and order < least:
        raise ValueError(f"order {order} is too low for the relative degree {degree}: give {least}")
    lowest = max(lowest, least)
    highest = None if order is not None else max(count(max_order, "max_order"), lowest)

    from_elsewhere = not timed and any(not x.exact and x.measurement is None for x in parts)

    def request(delays: tuple[int, int] | None, data: Any = whole) -> Request:
        wanted, records = dataclasses.replace(family, delay=delays), isinstance(data, Collection)
        found = Request(
            wanted, _STRUCTURES[structure][1], lowest, highest, multiple, feedthrough is None,
            derivative is None and not family.fixed_order, from_elsewhere,
            errors_of(parts, errors) if records else errors_for(whole, errors), bool(verbose),
            family.shape, known,
        )  # fmt: skip
        found = in_records.for_records(found, data) if records else found
        if feedthrough is None and found.family.n_parameters(lowest) >= data.n_values:
            wanted = dataclasses.replace(found.family, feedthrough=False)
            found = dataclasses.replace(found, family=wanted, choose_direct=False)
        _require_determined(found.family, lowest, multiple, data.n_values, timed)
        return found

    shape = shapes[delay if isinstance(delay, str) else bool(delay)]
    cautions: list[str | None] = [None]
    kept = list(parts)  # the data, less any wild lines

    def estimate(parts: list[Any], data: Any) -> Fit:
        records = isinstance(data, Collection)
        scatter = None if records else scatter_ratio(parts, data)
        if is_traced(data):
            wanted = request(shape, data)
            return in_records.traced(data, wanted) if records else traced(data, scatter, wanted)
        with on_one_thread(), running_note(progress, "Identifying", "models tried") as note:

            def told(order: int) -> None:
                note(f"now of order {order}")

            search = functools.partial(on_host, data, scatter, progress=told)
            if records:
                plain = request(None, data) if delay == "auto" else None
                fit, caution = in_records.on_host(data, request(shape, data), plain, told)
            elif delay == "auto":
                fit, caution = with_or_without_delay(data, search, request)
            else:
                fit, caution = search(request(shape))
        cautions.append(caution)
        return to_device(fit)

    def of_parts(parts: list[FRF]) -> Fit:
        held, kept[:] = any(map(is_held, parts)), parts
        if not (held and is_traced(parts)):
            found = balanced(parts, functools.partial(estimate, parts))[0]
            if not (held and has_images(parts, found)):
                return found
        return estimate(parts, collected(parts))

    # The lines that are left must still determine the model.
    few = 2 * request(shape).family.n_parameters(lowest) > whole.n_values
    if timed:
        result, wild = estimate(parts, whole), None
    elif wild_lines == "keep" or few or is_traced(whole):
        result, wild = of_parts(parts), None
    else:
        result, wild = without_wild_lines(parts, of_parts)
    for caution in filter(None, (wild, *cautions_of(parts, result), cautions[-1])):
        warnings.warn(caution, stacklevel=2)
    if degree > 1:
        start = with_relative_degree(result.model, degree)
        with warnings.catch_warnings(action="ignore"):
            refit = fit_from(kept, start, fixed=None if known is None else "delay", errors=errors)
        if not is_traced(refit) and _contradicts(refit, result):
            warnings.warn(
                f"the relative degree {degree} fits far worse than a free one: the cost is "
                f"{refit.cost:.4g} against {result.cost:.4g}. Lower it, or give the order",
                stacklevel=2,
            )
        result = replace(refit, _candidates=result._candidates, _tried_poles=result._tried_poles)
    told = not is_traced(result) and result.route is not None
    return with_origin(result if told else with_route(result, SEARCH), parts)


def _contradicts(narrow: Fit, wide: Fit) -> bool:
    """Whether each parameter that was dropped has raised the cost by ten times its price."""
    variance = float(wide.cost) / max(int(wide.dof), 1)
    allowed = 10 * price(max(int(wide.dof), 1)) * max(int(narrow.dof - wide.dof), 1)
    return variance > 1e-12 and not float(narrow.cost - wide.cost) <= allowed * variance


def _known_delay(delay: Any, n_y: int, n_u: int) -> tuple[tuple[float, ...], ...] | None:
    """A given delay as rows. The integers 0 and 1 stand for False and True."""
    if is_traced(delay):
        raise ValueError('delay cannot be traced: for a known one, use fit with fixed={"delay": …}')
    if isinstance(delay, str) or (
        not np.ndim(delay) and np.asarray(delay).dtype.kind in "biu" and delay in (0, 1)
    ):
        return None
    seconds = numeric(delay, "delay")
    if seconds.shape not in [(), (1,), (1, 1), (n_y, 1), (1, n_u)] or (seconds < 0).any():
        raise ValueError(
            f"a known delay is 0 or more seconds: one number, ({n_y}, 1) for the outputs, or "
            f"(1, {n_u}) for the inputs"
        )
    return tuple(map(tuple, np.atleast_2d(seconds).tolist())) if seconds.any() else None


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


def _require_determined(family: Family, order: int, multiple: int, d: int, timed: bool) -> None:
    if family.n_parameters(order) > d:
        possible = [n for n in range(multiple, order, multiple) if family.n_parameters(n) <= d]
        remedy = f"lower the order to {possible[-1]} or " if possible else ""
        raise ValueError(
            f"the data cannot determine order {order}: that takes {family.n_parameters(order)} "
            f"parameters, but the {'records hold' if timed else 'FRF holds'} {d} real values; "
            f"{remedy}{'record for longer' if timed else 'excite more lines'}"
        )


def _require_poles_at_zero(family: Family, structure: str, has_dc: bool) -> None:
    if not family.fixed_order:
        return
    n_at_zero, room = family.rigid_body + family.integrators, min(family.shape)
    if has_dc:
        raise ValueError("a pole at zero has no finite response at the FRF's DC line: leave it out")
    if structure == "matrix_fraction" or (structure == "modal" and family.integrators):
        raise ValueError(f'a {structure} model cannot hold these poles at zero: use "state_space"')
    if structure == "transfer_function" and n_at_zero > 1:
        raise ValueError("a transfer function takes rigid_body=1 or integrators=1, for any rank")
    if max(family.rigid_body, family.integrators) > room or (room == 1 and n_at_zero > 1):
        raise ValueError(
            f"with (outputs, inputs) = {family.shape}, the data cannot tell {n_at_zero} modes at "
            "zero apart: lower rigid_body or integrators"
        )
