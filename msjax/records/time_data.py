"""Records of any input, to be fitted as they are."""

from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float

from msjax._arrays import is_traced, measured, namespace, numeric, require_finite, scalar
from msjax._frames import channels_of
from msjax._labels import Labelled, Labels
from msjax._pytree import Stackable, pytree, replace, set_fields, static
from msjax._text import some
from msjax._types import ArrayLike, Scalar
from msjax.records.intake import described, split_records
from msjax.signals.multisine import Multisine

# Derived: six samples have two complex lines between DC and the Nyquist frequency, which is what a
# gain, a pole and an initial state take.
_FEWEST_SAMPLES = 6


@pytree
class TimeData(Stackable, Labelled):
    """Records of inputs and outputs, which `fit` and `identify` take as they take an FRF.

    The input may be anything: a step, a sweep, noise, or a part of a multisine. Each record may
    start from any state, and its channels may have any offsets. The fit is exact for data without
    noise, and estimates the level and the colour of the noise from its own residual.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        u: The inputs: (samples, n_u), (samples,) for one, (records, samples, n_u), or a list of
            records of any lengths. Or the `Multisine` that was applied from the first sample on.
        y: The outputs, likewise. A NaN is a missing sample.
        dt: The sampling period in seconds.
        hold: What the input did between its samples. True says that each was held until the next,
            as a converter does, and "linear" that they were joined by straight lines. False says
            that it was smooth, with nothing above the Nyquist frequency.
        reference: In a closed loop, the signals that were fed into it, laid out as `u` is. They
            keep the noise that comes back through the controller from biasing the fit.
        band: (low, high) in rad/s, to fit only these frequencies. It needs a concrete `dt`.
        drift: Whether the channels may also drift at a steady rate.
        noise: "white", "colored", or "auto" to allow only for a colour that the residual proves.
        missing: Flags for the missing samples, laid out as `y` is. They are needed only if `y` is
            traced, and must be concrete.

    Attributes:
        u: The inputs, as a tuple with one array (samples, n_u) for each record.
        y: The outputs, likewise.
        reference: The references, likewise; or None.
        dt: The sampling period in seconds.
        hold: What the input did between its samples.
        band: The band in rad/s, or None.
        drift: Whether a drift is fitted.
        noise: What is assumed of the noise.

    Raises:
        ValueError: If the records do not match, an input is not finite, or the band has too few
            lines.

    Examples:
        >>> u = 1.0 * (np.arange(400) >= 40)
        >>> plant = ms.TransferFunction([2], [5, 1], delay=1.23)
        >>> y = ms.simulate(plant, u, 0.1, noise_cov=1e-4, key=0)
        >>> model = ms.identify(ms.TimeData(u, y, 0.1, hold=True)).model
        >>> print(model.dc_gain().round(1), model.poles().real.round(2), f"{model.delay:.1f}")
        [[2.]] [-0.2] 1.2
    """

    u: tuple[Float[Array, "samples n_u"], ...]
    y: tuple[Float[Array, "samples n_y"], ...]
    reference: tuple[Float[Array, "samples n_r"], ...] | None
    dt: Float[Array, ""]
    _gaps: tuple[Any, ...]  # (1 or n_y, most) the missing samples of each record, padded with −1
    hold: bool | Literal["linear"] = static()
    band: tuple[float, float] | None = static()
    drift: bool = static()
    noise: str = static()
    _cycles: tuple[float, float] = static()  # the band in cycles a sample
    _n_missing: tuple[int, ...] = static()
    _labels: Labels = static()

    def __init__(
        self,
        u: Multisine | ArrayLike,
        y: ArrayLike,
        dt: Scalar,
        hold: bool | Literal["linear"] = False,
        *,
        reference: Multisine | ArrayLike | None = None,
        band: ArrayLike | None = None,
        drift: bool = False,
        noise: Literal["auto", "white", "colored"] = "auto",
        missing: ArrayLike | None = None,
    ) -> None:
        if not (isinstance(hold, bool | np.bool_) or (isinstance(hold, str) and hold == "linear")):
            raise ValueError(f'hold must be True, False or "linear", but is {hold!r}')
        if not isinstance(noise, str) or noise not in ("auto", "white", "colored"):
            raise ValueError(f'noise must be "auto", "white" or "colored", but is {noise!r}')
        dt = scalar(dt, "dt", positive=True)
        outputs = _records(np.ma.filled(y.astype(float), np.nan) if np.ma.isMA(y) else y, "y")
        if min(map(len, outputs)) < _FEWEST_SAMPLES:
            raise ValueError(f"y has {described(outputs)}: each needs {_FEWEST_SAMPLES} samples")
        flags = [None] * len(outputs) if missing is None else _flags(missing, outputs)
        gaps = [_gaps_of(*x, k) for k, x in enumerate(zip(outputs, flags, strict=True))]
        (names, units), (own, own_units) = channels_of(u, "u"), channels_of(y, "y")
        limits, cycles = _band(band, dt, min(map(len, outputs)))
        set_fields(
            self,
            u=_driving(u, "u", outputs, dt),
            y=tuple(outputs),
            reference=None if reference is None else _driving(reference, "reference", outputs, dt),
            dt=dt if is_traced(dt) else np.float64(dt),
            _gaps=tuple(gaps),
            hold=hold if isinstance(hold, str) else bool(hold),
            band=limits,
            drift=bool(drift),
            noise=noise,
            _cycles=cycles,
            _n_missing=tuple(int((x >= 0).sum()) * outputs[0].shape[1] // len(x) for x in gaps),
            _labels=Labels(names, own, units, own_units),
        )

    @property
    def _depth(self) -> int:
        return np.ndim(self.dt)

    @property
    def _sampling(self) -> Any:
        """As for an `FRF`."""
        return namespace(self.dt).stack([self.dt, 0 * self.dt + bool(self.hold)])

    def _shape(self) -> tuple[int, ...]:
        return self.y[0].shape[-1], self.u[0].shape[-1]

    def _labelled(self, labels: Labels) -> "TimeData":
        return replace(self, _labels=labels)

    def __repr__(self) -> str:
        try:
            (n_y, n_u), n = self._shape(), sum(x.shape[-2] for x in self.y)
        except (AttributeError, IndexError):  # JAX also builds trees whose leaves are not arrays.
            return "TimeData(...)"
        parts = [some(len(self.y), "record"), f"{n} samples", f"{n_y}×{n_u}"]
        parts += [] if is_traced(self.dt) or self._depth else [f"dt={float(self.dt):g}"]
        parts += [
            f"hold={self.hold!r}",
            *[f"{sum(self._n_missing)} missing"] * any(self._n_missing),
        ]
        return f"TimeData({', '.join(parts)})"


def _records(value: Any, name: str) -> list[Any]:
    records = split_records(value, name, lambda x, name: measured(x, name, finite=False))
    return [x if is_traced(x) else np.array(x) for x in records]


def _driving(value: Any, name: str, outputs: list[Any], dt: Any) -> tuple[Any, ...]:
    """The records of the inputs or of the references."""
    if isinstance(value, Multisine):
        if not is_traced(value.omega, dt) and np.max(np.asarray(value.omega)) * dt >= np.pi:
            raise ValueError(
                f"{name} has lines above the Nyquist frequency, which its samples would take for "
                "their aliases: use estimate_frf or measure_frf"
            )
        samples = value.sample(dt, max(map(len, outputs)))
        value = samples if len(samples) != len(outputs) else list(map(_as_long, samples, outputs))
    records = _records(value, name)
    if list(map(len, records)) != list(map(len, outputs)):
        raise ValueError(
            f"{name} has {described(records)} and y has {described(outputs)}, but they must have "
            "the same records and samples; are the axes swapped?"
        )
    if not is_traced(records):
        for k, x in enumerate(records):
            require_finite(x, f"record {k} of {name}")
    return tuple(records)


def _as_long(samples: Any, other: Any) -> Any:
    return samples[: len(other)]


def _flags(missing: Any, outputs: list[Any]) -> list[Any]:
    if is_traced(missing):
        raise ValueError("missing sets the size of the problem and cannot be traced")
    flags = split_records(missing, "missing", numeric)
    shapes = [(len(x), x.shape[1] in (1, outputs[0].shape[1])) for x in flags]
    if shapes != [(len(x), True) for x in outputs]:
        raise ValueError(f"missing has {described(flags)}, but y has {described(outputs)}")
    return [x != 0 for x in flags]


def _gaps_of(y: Any, flags: Any, number: int) -> np.ndarray:
    absent = np.zeros(y.shape, bool) | (False if flags is None else flags)
    if not is_traced(y):
        absent |= np.isnan(y)
        require_finite(np.where(absent, 0, y), f"record {number} of y")
    if (left := (~absent).sum(axis=0)).min() < _FEWEST_SAMPLES:
        raise ValueError(
            f"output {left.argmin()} has only {left.min()} samples in record {number}: "
            "leave that output or that record out"
        )
    places = list(map(np.flatnonzero, absent.T[: 1 if (absent == absent[:, :1]).all() else None]))
    most = max(map(len, places))
    return np.array([np.pad(x, (0, most - len(x)), constant_values=-1) for x in places], np.int32)


def _band(band: Any, dt: Any, n_samples: int) -> tuple[Any, tuple[float, float]]:
    """The band in rad/s, and in cycles a sample."""
    if band is None:
        return None, (0.0, 0.5)
    if is_traced(band, dt):
        raise ValueError("band sets the size of the problem, so neither it nor dt can be traced")
    limits = numeric(band, "band", finite=False)
    if limits.shape != (2,) or not 0 <= limits[0] < limits[1]:
        raise ValueError(f"band must be (low, high) in rad/s, with 0 ≤ low < high, but is {band}")
    low, high = np.minimum(limits * dt / (2 * np.pi), 0.5).tolist()
    if 2 * (high - low) * n_samples < _FEWEST_SAMPLES:
        raise ValueError(
            f"the band holds too few lines, which are {2 * np.pi / (n_samples * dt):.3g} rad/s "
            f"apart and end at {np.pi / dt:.3g} rad/s: widen it"
        )
    return tuple(limits.tolist()), (low, high)
