"""The fields of each kind of result in the saved format."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from msjax._pytree import replace
from msjax.fitting.errors.spread import ByOutput, Spread
from msjax.fitting.result.fit import Candidate, Fit, pole_table, tried_poles, with_route
from msjax.fitting.result.route import Route
from msjax.frf.frf import FRF, from_parts, whitener_of
from msjax.frf.measurement import Measurement
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.spectrum import NoiseSpectrum
from msjax.frf.noise.whitener import Whitener
from msjax.io.saved.fields import (
    FLAG,
    REAL,
    TEXT,
    WHOLE,
    Field,
    Maybe,
    Numbers,
    OneOf,
    Plain,
    Record,
    Several,
    Type,
    readable,
)
from msjax.io.saved.systems import DISCRETE, LABELS, MODELS
from msjax.models.sampled.system import DiscreteSystem
from msjax.signals.multisine import Multisine, host_omega
from msjax.signals.pattern import Pattern

_ENTRIES = "lines outputs inputs"
_COUNT = Numbers("", "i")

_MULTISINE = Record(
    Multisine,
    {
        "omega": Field(readable("lines", double=True), "omega", host_omega),
        "amplitude": Numbers("experiments lines inputs"),
        "phase": Numbers("experiments lines inputs"),
        "offset": Maybe(Numbers("experiments inputs")),
    },
)

_LEVEL = Record(
    NoiseLevel,
    {
        "source": Plain(str, ("known", "pooled", "per_line", "unknown")),
        "dof": REAL,
        "n_estimates": REAL,
    },
)


def _whitener(mask: np.ndarray | None, **factors: Any) -> Whitener:
    return Whitener(**factors, pattern=None if mask is None else Pattern.of(mask))


_WHITENING = Record(
    _whitener,
    {
        "dc": FLAG,
        "output_factor": Field(Maybe(Numbers("_ outputs outputs", "fc")), "left"),
        "input_factor": Field(Maybe(Numbers("lines inputs _", "fc")), "right"),
        "weight": Maybe(Numbers(_ENTRIES)),
        "coupling": Maybe(Numbers("couplings couplings")),
        "measured": Field(Numbers("lines _ inputs", "b"), "mask", optional=True),
    },
)


class _Stretch(NamedTuple):
    record: int
    start: float
    stop: float


def _measurement(periodic: bool | None, **attributes: Any) -> Measurement:
    """A field that a file leaves out has its usual value."""
    if periodic is not False and attributes["exact_period"] is None:
        attributes["exact_period"] = float(attributes["period"])
    lists: dict[str, Any] = {
        name: attributes[name] or () for name in ("stretches", "interference", "durations")
    }
    attributes["hold"] = bool(attributes["hold"])
    found = Measurement(**attributes | lists)
    rows = 0 if found.envelope is None else len(found.envelope)
    if rows != len(found.durations) or not all(0 <= x[0] < rows for x in found.stretches):
        raise ValueError("the envelope, durations and stretches must be of the same records")
    return found


def _if_any(name: str, item: Type, convert: Callable[[Any], Any] = float) -> Field:
    """A list that is left out if it is empty."""
    return Field(Several(item), name, lambda x: list(map(convert, getattr(x, name))) or None, True)


_STRETCH = Record(
    lambda **fields: tuple(_Stretch(**fields)), {"record": WHOLE, "start": REAL, "stop": REAL}
)

_MEASUREMENT = Record(
    _measurement,
    {
        "dt": REAL,
        "period": WHOLE,
        "n_periods": Several(WHOLE),
        "skipped_periods": WHOLE,
        "noise": TEXT,
        "estimator": TEXT,
        "transient": TEXT,
        "notes": Several(TEXT),
        "input_amplitude": Numbers("lines inputs"),
        "noise_std": Numbers(_ENTRIES),
        "distortion_std": Maybe(Numbers(_ENTRIES)),
        "detection_omega": Numbers("detection_lines"),
        "detection_odd": Numbers("detection_lines", "b"),
        "detection_amplitude": Numbers("detection_lines outputs"),
        "detection_noise": Maybe(Numbers("detection_lines outputs")),
        "periodic": Field(FLAG, "periodic", lambda x: None if x.exact_period else False, True),
        "exact_period": Field(
            REAL,
            "exact_period",
            lambda x: None if x.exact_period == x.period else x.exact_period,
            True,
        ),
        "stretches": _if_any("stretches", _STRETCH, _Stretch._make),
        "interference": _if_any("interference", REAL),
        "durations": _if_any("durations", REAL),
        "envelope": Field(Numbers("records _"), "envelope", optional=True),
        "hold": Field(FLAG, "hold", lambda x: x.hold or None, optional=True),
    },
)


_FRF = Record(
    from_parts,
    {
        "omega": readable("lines"),
        "response": Numbers(_ENTRIES, "c"),
        "exact": FLAG,
        "noise_level": _LEVEL,
        "whitening": Field(_WHITENING, "whitener", whitener_of),
        "measurement": Maybe(_MEASUREMENT),
        **LABELS,
        "notes": Field(Several(TEXT), "_notes", lambda frf: frf._notes or None, optional=True),
    },
)


def _fit(**attributes: Any) -> Fit:
    model, spread = attributes["model"], attributes["_spread"]
    side = len(spread.covariance if spread.directions is None else spread.directions)
    if spread.directions is not None and spread.directions.shape[1] < len(spread.covariance):
        raise ValueError("there are fewer directions than the covariance has rows")
    if (own := spread.by_output) is not None and (
        spread.directions is None or not np.isin(own.index, np.arange(side)).all()
    ):
        raise ValueError("by_output needs directions, and an index among the parameters")
    if side != len(model.parameter_names):
        raise ValueError(f"the covariance has {side} rows, but the model has other parameters")
    if not 0 <= attributes["status"] <= 3:
        raise ValueError("status must be from 0 to 3")
    robust, tried = attributes.pop("robust"), attributes.pop("_tried_poles")
    route, sampling = attributes.pop("_route"), attributes.pop("_sampling")
    if sampling is not None and sampling.shape != (2,):
        raise ValueError("sampling must have two values")
    fit = with_route(Fit(_n_outputs=model.n_outputs, **attributes), route)
    fit = replace(fit, _tried_poles=pole_table(dict(tried or ())), _sampling=sampling)
    return fit if robust is None else replace(fit, robust=robust)


_BY_OUTPUT = Record(
    ByOutput,
    {
        "index": Numbers("outputs own_parameters", "i"),
        "factor": Numbers("outputs own_parameters _"),
        "mixing": Maybe(Numbers("outputs outputs")),
    },
)

_UNCERTAINTY = Record(
    Spread,
    {
        "rank": _COUNT,
        "covariance": Numbers("coordinates coordinates"),
        "undetermined_covariance": Field(Numbers("coordinates coordinates"), "unseen"),
        "directions": Field(Maybe(Numbers("_ _")), "directions", optional=True),
        "by_output": Field(Maybe(_BY_OUTPUT), "by_output", optional=True),
    },
)

_CANDIDATE = Record(
    Candidate, {"order": WHOLE, "n_parameters": WHOLE, "cost": REAL, "criterion": REAL}
)


class _Tried(NamedTuple):
    order: int
    poles: np.ndarray


_TRIED = Record(_Tried, {"order": WHOLE, "poles": Numbers("_", "c")})

_FIT = Record(
    _fit,
    {
        "model": OneOf(MODELS),
        "cost": Numbers(""),
        "dof": _COUNT,
        "status": _COUNT,
        "steps": _COUNT,
        "exact": FLAG,
        "noise_level": Field(_LEVEL, "_level"),
        "noise_cov": Maybe(Numbers("outputs outputs")),
        "robust": Field(
            Numbers("", "b"),
            "robust",
            lambda fit: fit.robust if np.any(fit.robust) else None,
            optional=True,
        ),
        "candidates": Several(_CANDIDATE),
        "tried_poles": Field(
            Several(_TRIED),
            "_tried_poles",
            lambda fit: list(map(_Tried._make, tried_poles(fit).items())) or None,
            optional=True,
        ),
        "route": Field(
            Record(Route, {"name": TEXT, "reason": TEXT}), "_route", lambda fit: fit.route, True
        ),
        "sampling": Field(readable("_"), "_sampling", optional=True),
        "uncertainty": Field(_UNCERTAINTY, "_spread"),
    },
)

_NOISE = Record(
    NoiseSpectrum,
    {
        "omega": readable("lines"),
        "covariance": Numbers("lines outputs outputs", "c"),
        "inputs": Maybe(Numbers("lines inputs inputs", "c")),
    },
)

RESULT = OneOf(
    {"multisine": (Multisine, _MULTISINE), "frf": (FRF, _FRF), "fit": (Fit, _FIT), **MODELS}
    | {"discrete": (DiscreteSystem, DISCRETE), "noise": (NoiseSpectrum, _NOISE)}
)


def least_version(result: dict[str, Any]) -> int:
    """The oldest version that can store an encoded result, so that older releases may read it."""
    model = result.get("model", result)
    by_channel = model.get("delay") is not None and model["delay"]["shape"]
    new = {*model, *result.get("uncertainty", ()), *result.get("whitening", ())}
    return (
        2
        if by_channel
        or new & {"holds", "directions", "measured", "derivative", "parts", "dt"}
        or "covariance" in result
        else 1
    )
