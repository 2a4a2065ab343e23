"""The compiled computations behind the members of `Loop`, each over a stack of loops."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import epsilon, namespace
from msjax._linalg import small_product
from msjax._pytree import over_stack
from msjax.loops import margins, stability
from msjax.loops.abscissa import abscissa
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.margins import Margins, identity_like
from msjax.loops.panels import searching
from msjax.loops.peaks import exact_gain, height, highest, of_stable, peak
from msjax.loops.survey import Sample, sample, sensitivity, survey_of
from msjax.models.algebra.connection import (
    Connection,
    Feedback,
    chain,
    closed_by,
)
from msjax.models.model import Model, model_kernel, response_of


@model_kernel()
def survey_edges(closed: Feedback) -> tuple[Array, ...]:
    return survey_of(closed)[:3]


def opened(closed: Feedback, at: str) -> Connection:
    """The open loop: G·K at the plant's "outputs", or K·G at its "inputs"."""
    plant, controller = closed.parts
    return chain(controller, plant) if at == "outputs" else chain(plant, controller)


def _exact(closed: Feedback, omega: Array, at: str, name: str) -> Array:
    """S, T, or the function whose peak sets the disk margin."""
    loop = response_of(opened(closed, at), omega)
    identity = identity_like(loop)
    values = closed_by(loop, loop if name == "T" else identity)
    return margins.equilibrated(values - identity / 2) if name == "disk" else values


def _sampled(closed: Feedback, omega: Array, at: str, name: str) -> Sample:
    """The function that `_exact` gives, with the bounds that the search needs."""
    loop = sample(opened(closed, at), omega)
    rest = sensitivity(loop)
    if name == "T":
        value, bound = (small_product(loop[k], rest[k]) for k in (0, 1))
        return rest._replace(value=value, bound=bound)
    return margins.for_disk(rest) if name == "disk" else rest


def _highest(closed: Feedback, found: Any, at: str, name: str) -> Array:
    """The peak at the nodes that `highest` found, or else over a measured plant's lines."""
    if measured := measured_of(closed):
        lines = measured.lines
        if isinstance(closed.first, Sampled):
            lines = namespace(closed).maximum(abs(closed.first.folded(lines)), lines[0])
        return exact_gain(_exact(closed, lines, at, name)).max()
    return height(_exact(closed, found[0], at, name), *found[1:])


def _verdict(closed: Feedback) -> Array:
    return searching(lambda x: stability.verdict(x, survey_of(x)), closed)


@model_kernel()
def stable_of(closed: Feedback) -> Array:
    return over_stack(_verdict, closed, closed._depth)


@model_kernel()
def abscissa_of(model: Model, smoothing: Array) -> Array:
    return over_stack(lambda x: abscissa(x, smoothing), model, model._depth)


@model_kernel("at", "name")
def responses_of(closed: Feedback, omega: Array | None, at: str, name: str) -> Array:
    def one(closed: Feedback) -> Array:
        if not (plant := measured_of(closed)):
            return _exact(closed, omega, at, name)  # type: ignore[arg-type]
        lines = plant.lines if omega is None else omega
        inside = (lines >= plant.lines[0] * (1 - 1e-6)) & (lines <= plant.lines[-1] * (1 + 1e-6))
        return namespace(closed).where(
            inside[:, None, None], _exact(closed, lines, at, name), np.nan
        )

    return over_stack(one, closed, closed._depth)


@model_kernel("at", "name")
def peak_of(closed: Feedback, at: str, name: str) -> Array:
    def one(closed: Feedback) -> Array:
        if measured_of(closed):
            return of_stable(_verdict(closed), _highest(closed, None, at, name))
        return peak(closed, partial(_sampled, at=at, name=name), partial(_exact, at=at, name=name))

    return over_stack(one, closed, closed._depth)


@model_kernel("at")
def margins_of(closed: Feedback, at: str) -> Margins:
    xp = namespace(closed)

    def search(closed: Feedback) -> tuple[Array, Any, Any, Array]:
        survey, plant, loop = survey_of(closed), measured_of(closed), opened(closed, at)
        stable, disk, lasting = stability.verdict(closed, survey), None, xp.asarray(False)
        if not plant:
            disk = highest(partial(_sampled, closed, at=at, name="disk"), survey)
        if survey.dt is not None:
            # The response mirrors at the Nyquist frequency, so a phase crossover there lies between
            # the last edge and its image.
            edges = xp.append(survey.edges, survey.edges[-1] * (1 + epsilon() ** 0.3))
            survey = survey._replace(edges=edges)
        elif not plant:
            # Any delay destabilises a loop whose gain is still 1 or more at the highest frequency.
            lasting = (xp.abs(margins.each_loop(loop, survey.edges[-1:])) >= 1).any()
        if plant:
            survey = survey._replace(edges=xp.minimum(survey.edges, plant.lines[-1]))
        return stable, disk, margins.crossovers(loop, survey), lasting

    def one(closed: Feedback) -> Margins:
        stable, disk, (*nodes, resolved), lasting = searching(search, closed)
        gain, phase, delay, *where = margins.classical(opened(closed, at), *nodes)
        delay = of_stable(stable, xp.where(lasting, 0, delay), 0.0)
        disk = of_stable(stable, 1 / _highest(closed, disk, at, "disk"), 0.0)
        found = Margins(gain, phase, delay, disk, *where)
        return jax.tree.map(lambda x: xp.where(resolved & ~xp.isnan(disk), x, np.nan), found)

    return over_stack(one, closed, closed._depth)
