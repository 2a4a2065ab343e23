"""What there is to say about an FRF and a fit, for the page and the terminal alike."""

from collections.abc import Sequence

import numpy as np

from msjax._arrays import to_host
from msjax._text import some
from msjax.fitting.result.fit import Fit, verdict
from msjax.fitting.result.modes import Modes
from msjax.fitting.result.summary import SIGNIFICANCE, kind_of_errors, with_error
from msjax.frf.frf import FRF
from msjax.models.model import delay_names, shown
from msjax.records.time_data import TimeData
from msjax.uncertainty.propagation import response_std

Facts = list[tuple[str, str]]

MODE_COLUMNS = ("frequency (Hz)", "damping (%)", "remark")

_STRUCTURES = {
    "StateSpace": "state space",
    "TransferFunction": "transfer function",
    "MatrixFraction": "matrix fraction",
    "Modal": "modal model",
    "GreyBox": "grey box",
}
_NOISES = {
    "white": "white",
    "colored": "coloured, estimated at each line",
    "total": "noise and nonlinear distortion, estimated at each line",
}

# A significant misfit causes a warning only if √(cost/dof) > _HARMLESS_MISFIT.
# Derived: if the true σ is 1.05 times the standard error, a 95 % interval still covers 93.8 %.
_HARMLESS_MISFIT = 1.05

# A mode shape is marked as complex if its modal phase collinearity < _MIN_COLLINEARITY.
# Derived: equal entries with phases of ±α have the collinearity cos²2α, so 0.9 allows α = 9.2°.
_MIN_COLLINEARITY = 0.9

# Convention: the residuals of up to 6 outputs are listed, and of more only the range.
_MOST_LISTED = 6


def frf_facts(frf: FRF) -> Facts:
    """What was measured, and how."""
    hz, found = to_host(frf.omega) / (2 * np.pi), frf.measurement
    band = f"{len(hz)}, from {hz[0]:.6g} to {hz[-1]:.6g} Hz"
    facts = []
    if found is not None:
        fewest, most = min(found.n_periods), max(found.n_periods)
        periods = ("" if fewest == most else f"{fewest} to ") + some(most, "period")
        transient = {
            "none": "none dropped",
            "dropped": f"{some(found.skipped_periods, 'period')} dropped",
            "estimated": "estimated by the local polynomial method",
        }
        used, period = some(len(found.n_periods), "experiment"), "none: a sweep or noise"
        if found.exact_period is not None:
            period = f"{found.exact_period:.9g} samples ({found.exact_period * found.dt:.6g} s)"
            used += f" of {periods}"
        if found.stretches:
            seconds = sum(stop - start for _, start, stop in found.stretches)
            used += f", {seconds:.4g} of {sum(found.durations):.4g} s"
        facts += [
            ("sample rate", f"{1 / found.dt:.9g} Hz"),
            ("period", period),
            ("used", used),
            ("transient", transient[found.transient]),
        ]
        if above := int((hz > 0.5 / found.dt).sum()):
            band += f"; {above} above the Nyquist frequency"
        if found.estimator == "instrumental_variables":
            facts.append(("estimator", "instrumental variables, with the reference"))
    if frf.mask is not None:
        band += f"; {100 * frf.measured.mean():.0f} % of the entries were measured"
    noise = frf.noise_level.describe() if found is None else _NOISES[found.noise]
    if frf.noise_level.has_scale:
        noise += f"; the covariance is {'exact' if frf.exact else 'approximate'}"
    return [*facts, ("lines", band), ("noise", noise)]


def record_facts(data: TimeData) -> Facts:
    """What was recorded, and how it is fitted."""
    n, dt = sum(map(len, data.y)), float(data.dt)
    used = f"{some(len(data.y), 'record')}, {n} samples, {n * dt:.6g} s"
    used += f"; {some(sum(data._n_missing), 'value')} missing" * any(data._n_missing)
    between = {True: "held", False: "band-limited", "linear": "joined by straight lines"}
    method = "the samples themselves, with the initial state and the offsets"
    method += "; a drift" * data.drift + "; the reference as an instrument" * bool(data.reference)
    low, high = span_of([data]) / (2 * np.pi)
    return [
        ("sample rate", f"{1 / dt:.9g} Hz"),
        ("used", used),
        ("input", between[data.hold]),
        ("fitted", method),
        ("band", f"{low:.6g} to {high:.6g} Hz"),
    ]


def process_facts(fit: Fit, modes: Modes | None) -> Facts:
    """The gains and the time constants, which are what a step test is for."""
    if modes is None or not modes.pole.all() or np.prod(fit._shape()) > _MOST_LISTED:
        return []
    gains, errors = to_host((fit.model.response([0.0]).real[0], response_std(fit, [0.0])[0]))
    rows = [", ".join(map(with_error, *x)) for x in zip(gains, errors, strict=True)]
    lags = [with_error(1 / w, dw / w**2) for p, w, dw, *_ in zip(*modes, strict=True) if p == -w]
    return [
        ("gain at DC", "; ".join(rows)),
        *[("time constants", f"{', '.join(lags)} s")] * bool(lags),
    ]


def span_of(data: Sequence[FRF | TimeData]) -> np.ndarray:
    """The lowest and the highest frequency of the data, in rad/s."""
    ends: list[float] = []
    for x in data:
        if isinstance(x, FRF):
            ends += list(to_host(x.omega)[[0, -1]])
        else:
            cycles = np.maximum(x._cycles, 1 / max(map(len, x.y)))
            ends += list(2 * np.pi * cycles / float(x.dt))
    return np.array([min(ends), max(ends)])


def frf_residual(frf: FRF, fit: Fit) -> str:
    """How much of the response the model misses."""
    measured = to_host(frf.response)
    missed = np.abs(measured - to_host(fit.model.response(frf.omega))) ** 2 * frf.measured
    return residual(missed.sum(axis=(0, 2)), (np.abs(measured) ** 2).sum(axis=(0, 2)), "response")


def residual(missed: np.ndarray, power: np.ndarray, what: str) -> str:
    """From each output's sums of squares."""
    shares = np.sqrt(missed / np.where(power > 0, power, np.inf))
    if len(shares) > _MOST_LISTED:
        return (
            f"{100 * np.sqrt(missed.sum() / power.sum()):.3g} % of the {what} (RMS); by output "
            f"{100 * shares.min():.3g} to {100 * shares.max():.3g} %"
        )
    listed = ", ".join(f"{100 * share:.3g} %" for share in shares)
    return f"{listed} of the {what} (RMS{', by output' * (len(shares) > 1)})"


def fit_facts(fit: Fit, modes: Modes | None, residuals: Sequence[str]) -> Facts:
    """The model, and how well it fits."""
    model = fit.model
    structure = _STRUCTURES.get(type(model).__name__, "parametric")
    if modes is not None:
        structure += f" of order {len(modes.pole) + int((modes.pole.imag > 0).sum())}"
    if fit.candidates:
        structure += f", the best of {some(len(fit.candidates), 'order')} tried"
    names, (theta, std) = delay_names(model), to_host((model.theta, fit.std))
    delays = [
        (name, _delay(float(theta[k]), float(std[k]))) for k, name in enumerate(names, -len(names))
    ]
    if not delays and (inner := model._plain().delay) is not None:
        delays = [("delay", f"{shown(inner)} s, by the parameters")]
    if getattr(model, "derivative", 0):
        structure += f"; the outputs are {('velocities', 'accelerations')[model.derivative - 1]}"  # type: ignore[attr-defined]
    return [
        ("model", structure),
        *(delays or [("delay", "none")]),
        *(("residual", text) for text in residuals),
        ("test", verdict(fit)),
        ("errors", kind_of_errors(bool(fit.robust))),
    ]


def _delay(seconds: float, std: float) -> str:
    steps = sum(0 < abs(seconds) < 1000.0**-k for k in range(4))
    scale, unit = 1000.0**steps, ("s", "ms", "µs", "ns", "ps")[steps]
    if std > abs(seconds) / 3:  # The delay is within 3σ of zero.
        return f"{scale * seconds:.4g} {unit}; to first order other parameters can mimic it"
    return f"{with_error(scale * seconds, scale * std)} {unit}"


def has_shapes(data: FRF | TimeData) -> bool:
    """Whether there are enough channels to speak of mode shapes."""
    return max(data._shape()) > 3


def mode_rows(data: Sequence[FRF | TimeData], modes: Modes) -> list[tuple[str, str, str]]:
    """The modal table: one row for each real pole and each complex pair."""
    rows = []
    for (pole, w, dw, zeta, dzeta), remarks in zip(
        zip(*modes, strict=True), _remarks(data, modes), strict=True
    ):
        damping = with_error(100 * zeta, 100 * dzeta) if pole.imag else "real pole"
        frequency = with_error(w / (2 * np.pi), dw / (2 * np.pi))
        rows.append((frequency, damping, ", ".join(remarks)))
    return rows


def parameter_rows(fit: Fit) -> list[tuple[str, str]]:
    """Each parameter with its standard error."""
    values = zip(fit.model.parameter_names, *to_host((fit.model.theta, fit.std)), strict=True)
    return [(name, with_error(float(value), float(error))) for name, value, error in values]


def frf_cautions(frf: FRF) -> list[str]:
    """What a reader must know before trusting the data."""
    found = []
    response, std = to_host((frf.response, frf.std))
    if not frf.noise_level.has_scale:
        found.append(
            "The data came without standard errors, so the fit cannot be tested, and all "
            "uncertainty is judged from the residual."
        )
    elif (share := np.mean((np.abs(response) < 2 * std)[frf.measured])) > 0.25:
        found.append(
            f"{100 * share:.0f} % of the response is within twice its noise floor. Unless those "
            "entries are meant to be zero, raise the amplitude or record more periods."
        )
    return found


def fit_cautions(data: Sequence[FRF | TimeData], fit: Fit, modes: Modes | None) -> list[str]:
    """What a reader must know before trusting the fit."""
    found = []
    if not fit.converged:
        found.append(
            "The solver stopped before it converged, so a better model may exist and the standard "
            "errors are rough. A lower order often cures this."
        )
    if float(fit.p_value) < SIGNIFICANCE:
        ratio = np.sqrt(float(fit.cost) / int(fit.dof))
        if ratio > _HARMLESS_MISFIT:
            errors = "are too small by about that factor or more"
            if fit.robust:
                errors = "allow for that, but not for a bias that every measurement would repeat"
            found.append(
                f"The model misses something: its residual is {ratio:.3g} times the noise. The "
                f"standard errors {errors}. The usual causes are nonlinear distortion, too low an "
                "order, or a delay."
            )
    remarks = [] if modes is None else _remarks(data, modes)
    for remark, advice in _ADVICE.items():
        if n := sum(remark in row for row in remarks):
            found.append(f"{n} of the modes {'is' if n == 1 else 'are'} {remark}. {advice}")
    return found


_ADVICE = {
    "unstable": "That is right only for an unstable plant that was measured in closed loop.",
    "outside the band": "Such a mode shapes the response in the band, but need not be physical.",
    "poorly determined": "Such a mode may follow noise: try a lower order, or more lines near it.",
}


def _remarks(data: Sequence[FRF | TimeData], modes: Modes) -> list[list[str]]:
    omega, moving = span_of(data), modes.pole != 0
    vague = (modes.frequency_std > modes.frequency / 2) | (
        (modes.pole.imag > 0) & (modes.damping_std > np.abs(modes.damping) / 2)
    )
    flags = {
        "unstable": modes.pole.real > 0,
        "outside the band": moving & ((modes.frequency < omega[0]) | (modes.frequency > omega[-1])),
        "poorly determined": moving & vague,
        "at zero": ~moving,
    }
    if has_shapes(data[0]):
        flags["complex shape"] = modes.collinearity < _MIN_COLLINEARITY
    return [[word for word, flag in flags.items() if flag[k]] for k in range(len(moving))]
