"""From the files and options of a command to an FRF."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from msjax._arrays import to_host
from msjax._labels import Labels, split_titles
from msjax._pytree import set_fields
from msjax.frf.estimate import estimate_frf
from msjax.frf.frf import FRF
from msjax.io.readers import Recording
from msjax.io.readers.experiments import Experiments, read_experiments
from msjax.io.responses import read_frf
from msjax.io.saved.files import load_with_about
from msjax.records.estimate.estimation import hold_response
from msjax.records.intake import take_in
from msjax.records.lines.named_lines import lines_of, period_of
from msjax.records.measure import measure_frf
from msjax.records.time_data import TimeData
from msjax.records.timing.stretches import NotPeriodicError
from msjax.report.canvas import names_of, plain
from msjax.report.findings import Facts
from msjax.signals.multisine import Multisine, host_omega, phasors, sampling
from msjax.signals.sampling import synthesize


@dataclass(frozen=True)
class Measured:
    """An FRF, and what the report says of its origin.

    If there are `records` to fit in its place, the FRF is for plots, and may be None.
    """

    frf: FRF | None
    inputs: list[str]
    outputs: list[str]
    origin: Facts = field(default_factory=list)
    u: Multisine | None = None
    dt: float | None = None
    records: TimeData | None = None

    @property
    def data(self) -> FRF | TimeData:
        """What to fit."""
        found = self.frf if self.records is None else self.records
        assert found is not None
        return found

    def __post_init__(self) -> None:
        (inputs, input_units), (outputs, output_units) = map(
            split_titles, (self.inputs, self.outputs)
        )
        labels = Labels(inputs, outputs, input_units, output_units)
        for name in ("frf", "records"):
            if (data := getattr(self, name)) is not None:
                set_fields(self, **{name: data._labelled(labels)})


@dataclass(frozen=True)
class Request:
    """The values of `options.records`."""

    files: tuple[Path, ...]
    inputs: list[str]
    outputs: list[str]
    reference: list[str]
    design: Path | None
    fs: float | None
    axes: str | None
    time: str | None
    no_time: bool
    time_unit: str | None
    decimal: str | None
    encoding: str | None
    table: str | None
    period: float | None
    no_period: bool
    span: tuple[float, float] | None
    skip_periods: int | None
    lines: list[float]
    start: float | None
    noise: str
    transient: str
    hold: bool
    keep_interference: bool

    @property
    def is_response(self) -> bool:
        """Whether the one file is a frequency response already."""
        return len(self.files) == 1 and not (self.inputs or self.outputs or self.design)


def load_response(request: Request, **choices: Any) -> Measured:
    """The FRF in a file of response data. `choices` are options of `read_frf`."""
    (path,) = request.files
    options = {name: getattr(request, name) for name in ("table", "decimal", "encoding")}
    frf = read_frf(path, **options, **choices)
    about = load_with_about(path)[1] if _is_saved([str(path)]) else {}
    n_y, n_u = frf.response.shape[1:]
    inputs, outputs = (
        names_of(
            about[key] if isinstance(about.get(key), list) else Labels.of(frf).titles(key, n),
            n,
            stem,
            key,
        )
        for key, n, stem in (("inputs", n_u, "u"), ("outputs", n_y, "y"))
    )
    return Measured(frf, inputs, outputs, [("file", str(path))])


def measure(request: Request, in_time: dict[str, Any] | None = None) -> Measured:
    """Read the records and estimate their FRF.

    With `in_time`, options of `TimeData`, records that do not repeat are kept for the fit.
    """
    roles = {"u": request.inputs, "y": request.outputs, "r": request.reference}
    designs = {role: Path(names[0]) for role, names in roles.items() if _is_saved(names)}
    if request.design is not None:
        designs["lines" if request.inputs else "u"] = request.design
    if not request.outputs or "y" in designs or not (request.inputs or request.design):
        raise ValueError("name the channels with `output`, and with `input` or `design`")
    if request.start is not None and not designs.keys() & {"u", "r"}:
        raise ValueError("`start` applies only where a design stands in for channels: leave it out")
    roles = {role: names for role, names in roles.items() if names and role not in designs}
    if shared := set(request.outputs) & set(request.inputs):
        raise ValueError(f"{shared.pop()!r} is both an input and an output: name it once")
    loaded = {role: _load_design(path) for role, path in designs.items()}
    runs, origin = _read(request, roles, [about for _, about in loaded.values()])

    signals: dict[str, Any] = {role: record.data for role, record in runs.records.items()}
    omega = 2 * np.pi * np.array(request.lines) if request.lines else None
    for role, (u, about) in loaded.items():
        origin.append(("design", str(designs[role])))
        if role == "lines":
            omega = lines_of(u) if omega is None else omega
            continue
        if u.n_experiments != len(runs.t0):
            raise ValueError(
                f"{designs[role]} has {u.n_experiments} experiments, but the records hold "
                f"{len(runs.t0)}: give one file for each, in the design's order"
            )
        start = runs.t0 if request.start is None else np.full(len(runs.t0), request.start)
        if start.any():
            origin.append(("start", ", ".join(f"{t:.9g}" for t in start) + " s into the design"))
        held = 1 / about.get("generator_fs", 1 / runs.dt) if request.hold and role == "u" else None
        signals[role] = _as_played(u, start, held)
    u = signals["u"]
    designed = isinstance(u, Multisine)
    if request.no_period and (request.period or designs):
        raise ValueError("`no_period` contradicts `period` and `design`: leave one of them out")
    period: Any = request.period or (None if designed else runs.period)
    options: dict[str, Any] = {
        "skip_periods": request.skip_periods,
        "lines": omega,
        "span": request.span,
    }
    options |= {"noise": request.noise, "transient": request.transient}
    options |= {"interference": "keep" if request.keep_interference else "remove"}
    estimate = functools.partial(
        measure_frf, u, signals["y"], runs.dt, period=False if request.no_period else period,
        reference=signals.get("r"), hold=request.hold and not designed, **options,
    )  # fmt: skip
    frf: FRF | None
    records = None
    if in_time is not None and not (
        designs or request.period or request.skip_periods or request.lines
    ):
        frf, records = _frf_or_records(estimate, signals, runs.dt, request, in_time)
        if records is not None:
            origin.append(
                ("method", "the input does not repeat, so the records are fitted directly")
            )
    else:
        try:
            frf = estimate()
        except NotPeriodicError:
            periodic = designed and period_of(lines_of(u), runs.dt, signals["y"].shape[1])
            if not designed or periodic or "r" in signals:
                raise
            frf = _with_leakage(u, signals["y"], runs.dt, request)
            origin.append(("sample rate", f"{1 / runs.dt:.9g} Hz"))
    inputs = names_of(None, u.n_inputs, "u", "") if designed else _labels(runs.records["u"], "u")
    outputs = _labels(runs.records["y"], "y")
    return Measured(frf, inputs, outputs, origin, u if designed else None, runs.dt, records)


def _frf_or_records(
    estimate: Callable[[], FRF], signals: dict[str, Any], dt: float, request: Request, options: Any
) -> tuple[FRF | None, TimeData | None]:
    """The FRF alone if the input repeats. Otherwise the records, and any approximate FRF."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frf = estimate()
        except NotPeriodicError:
            frf = None
    if frf is not None and frf.measurement is not None and frf.measurement.exact_period:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=2)
        return frf, None
    taken = take_in(signals["u"], signals["y"], signals.get("r"), dt, request.span)
    noise: Any = request.noise.replace("total", "auto")
    return frf, TimeData(
        taken.u, taken.y, dt, request.hold, reference=taken.reference, noise=noise, **options
    )


def _is_saved(names: list[str]) -> bool:
    return len(names) == 1 and names[0].lower().endswith(".json")


def _load_design(path: Path) -> tuple[Multisine, dict[str, float]]:
    """The multisine, and the rates that it was designed for."""
    u, about = load_with_about(path)
    if not isinstance(u, Multisine):
        raise ValueError(f"{path} holds a {type(u).__name__}: give the design.json of msjax design")
    rates: dict[str, float] = {key: about[key] for key in ("fs", "generator_fs") if key in about}
    if not all(type(rate) in (int, float) and 0 < rate < np.inf for rate in rates.values()):
        raise ValueError(f"{path} is damaged: its rates are {rates}; run msjax design again")
    return u, rates


def _read(
    request: Request, roles: dict[str, list[str]], rates: list[dict[str, float]]
) -> tuple[Experiments, Facts]:
    if request.no_time and request.time:
        raise ValueError("give `time` or `no_time`, not both")
    options = {
        name: getattr(request, name)
        for name in ("axes", "time_unit", "decimal", "encoding", "table")
    }
    options["time"] = False if request.no_time else request.time
    try:
        runs = read_experiments(request.files, roles, fs=request.fs, **options)
    except ValueError as error:
        # The design's rate serves where the files leave theirs open, but never overrides it.
        designed = next((rate["fs"] for rate in rates if "fs" in rate), None)
        if request.fs or not designed or "`fs`" not in str(error):
            raise
        runs = read_experiments(request.files, roles, fs=designed, **options)
    paths = request.files or [entry for entries in roles.values() for entry in entries]
    return runs, [("file" + "s" * (len(paths) > 1), ", ".join(map(str, paths)))]


def _as_played(u: Multisine, start: np.ndarray, held: float | None) -> Multisine:
    """The design as the plant saw it: from each record's first sample on, and through a hold."""
    omega, u = host_omega(u), to_host(u)
    assert omega is not None
    gain = (np.ones(len(omega)) if held is None else hold_response(omega, held))[None, :, None]
    phase = u.phase + np.angle(gain) + np.outer(start, omega)[:, :, None]
    return Multisine(omega, u.amplitude * np.abs(gain), phase, u.offset)


def _with_leakage(u: Multisine, y: np.ndarray, dt: float, request: Request) -> FRF:
    """The exact estimate for records that contain no whole period of the design."""
    if (
        request.skip_periods
        or request.lines
        or request.span
        or request.noise not in ("auto", "white")
    ):
        raise ValueError(
            "the records hold no whole period of the design, which `skip_periods`, `lines`, `span` "
            "and `noise` need: record for longer at the design's rate, or leave those out"
        )
    warnings.warn(
        f"At {1 / dt:.9g} Hz the records hold no whole period of the design. The estimate allows "
        "for leakage, but assumes steady state and white noise without testing them.",
        stacklevel=2,
    )
    grid = sampling(u, dt, y.shape[1])

    def left_over(records: np.ndarray) -> np.ndarray:
        response = to_host(estimate_frf(u, records, dt, noise_cov=1.0).response)
        return records - to_host(synthesize(grid, response @ phasors(u)))

    if u.offset is None:
        # A sensor's offset would leak into the lines. With r(x) the residual of x after a fit of
        # the lines, its least-squares estimate is sum(r(y))/sum(r(1)). It is subtracted unless the
        # lines explain 99 % of a constant's energy, which leaves the offset poorly determined.
        ones = left_over(np.ones_like(y))
        seen = ones.sum(axis=(0, 1))
        if (seen > 0.01 * y[:, :, 0].size).all():
            y = y - left_over(y).sum(axis=(0, 1)) / seen
    return estimate_frf(u, y, dt)


def _labels(record: Recording, stem: str) -> list[str]:
    names = [stem + name if name.isdigit() else name for name in record.names]
    return [
        plain(f"{n} [{unit}]" if unit else n) for n, unit in zip(names, record.units, strict=True)
    ]
