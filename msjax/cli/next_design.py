"""`msjax design RESULT`: the excitation that follows from an identification."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from msjax._arrays import to_host
from msjax.cli import console, options
from msjax.cli.options import POSITIVE, option
from msjax.design.criteria import Goal, unknowns
from msjax.design.forecast import expected_fit, required_samples
from msjax.design.information import information_about
from msjax.design.limits import Limits, mean_squares
from msjax.design.optimal import optimize_multisine
from msjax.design.plan import scaled
from msjax.fitting.errors.directions import principal_axes
from msjax.fitting.errors.spread import spread_of
from msjax.fitting.result.fit import Fit
from msjax.frf.frf import FRF
from msjax.frf.information import design_of
from msjax.frf.noise.spectrum import NoiseSpectrum
from msjax.io.saved import load
from msjax.models.model import Model
from msjax.signals.multisine import Multisine, phasors
from msjax.uncertainty.propagation import propagate

OPTIONS = options.together(
    options.listed(
        "--damping",
        parse=options.numbers,
        metavar="HZ,...",
        help="With RESULT, aim at the damping of the nearest modes, not at the whole model.",
    ),
    options.listed(
        "--frequency",
        parse=options.numbers,
        metavar="HZ,...",
        help="Likewise, at the frequency of modes.",
    ),
    options.listed(
        "--peak",
        parse=options.numbers,
        metavar="PEAK,...",
        help="With RESULT, the most that each input may reach.",
    ),
    options.listed(
        "--output-rms",
        parse=options.numbers,
        metavar="RMS,...",
        help="With RESULT, a limit on each output.",
    ),
    options.listed(
        "--output-peak",
        parse=options.numbers,
        metavar="PEAK,...",
        help="With RESULT, a limit on each output.",
    ),
    option(
        "--accuracy",
        type=POSITIVE,
        metavar="PERCENT",
        help="The standard error wanted of what is aimed at. It sets --periods.",
    ),
    option(
        "--floor",
        type=POSITIVE,
        metavar="SHARE",
        help="With RESULT, the share of the power that stays on all lines; by default 0.1.",
    ),
)

# Convention: a tenth of the power stays flat, so that the next fit can still find and test a model.
_FLOOR = 0.1
# Convention: the first _SETTLING periods are taken to be lost to the transient.
_SETTLING = 1
# Derived: pooling _SMOOTH lines cuts the scatter of the noise's estimate up to threefold.
_SMOOTH = 9


class Wishes(NamedTuple):
    """The values of `OPTIONS`."""

    damping: list[float]
    frequency: list[float]
    peak: list[float]
    output_rms: list[float]
    output_peak: list[float]
    accuracy: float | None
    floor: float | None


@dataclass(frozen=True)
class Known:
    """What the last experiment gave."""

    fit: Fit
    frf: FRF

    @staticmethod
    def load(folder: Path) -> "Known":
        folder = folder.parent if folder.is_file() else folder
        paths = [folder / "model.json", folder / "frf.json"]
        if missing := [x for x in paths if not x.is_file()]:
            raise ValueError(
                f"there is no {missing[0]}: name a folder in which msjax identify wrote a model "
                "and a response"
            )
        fit, frf = map(load, paths)
        if not (isinstance(fit, Fit) and isinstance(frf, FRF) and fit._shape() == frf._shape()):
            raise ValueError(f"{folder} does not hold a fit and its FRF: run msjax identify again")
        if frf.noise_cov is None:
            raise ValueError(
                f"{folder} came from a frequency response, which does not give the noise: identify "
                "from records, or design a flat signal with `band` and `fs`"
            )
        return Known(fit, frf)

    @property
    def band(self) -> tuple[float, float]:
        hz = np.asarray(self.frf.omega, float)[int(self.frf.has_dc) :] / math.tau
        return hz[0] * (1 - 1e-9), hz[-1] * (1 + 1e-9)

    @property
    def fs(self) -> float | None:
        return None if self.frf.measurement is None else 1 / self.frf.measurement.dt

    @property
    def rms(self) -> list[float]:
        if self.frf.measurement is None:
            return []
        found, cycles = self.frf.measurement, np.asarray(self.frf.omega)[:, None] / math.tau
        played = np.asarray(found.input_amplitude) / np.sinc(cycles * found.dt * found.hold)
        return list(np.sqrt((played**2).sum(axis=0) / 2))

    def inputs(self, given: int) -> int:
        if given not in (1, n := self.fit.model.n_inputs):
            raise ValueError(f"`inputs` is {given}, but the model has {n}: leave it out")
        return n

    def period(self, fs: float | None) -> int | None:
        found = self.frf.measurement
        return found.period if found and found.exact_period and fs == self.fs else None

    def improved(
        self, flat: Multisine, wishes: Wishes, fs: float, period: int, periods: int, any_rms: bool
    ) -> tuple[Multisine, int, list[tuple[str, str]]]:
        """The design, the periods to play, and what it promises."""
        noise, dt, (names, goal) = self._noise(fs), 1 / fs, self._goal(wishes)
        limits: Any = {x: getattr(wishes, x) or None for x in ("peak", "output_rms", "output_peak")}
        power = mean_squares(phasors(to_host(flat)), flat).sum(axis=0)
        limits["rms"], floor = None if any_rms else power**0.5, wishes.floor or _FLOOR
        u = optimize_multisine(self.fit, flat, dt, period, noise, goal=goal, floor=floor, **limits)
        rig, free = unknowns(self.fit, "reference", None)
        flat, gain, _ = Limits.of(rig, flat, **limits).kept(flat, [rig])
        flat = scaled(flat, gain)
        if wishes.accuracy and goal is None:
            raise ValueError("`accuracy` needs an aim: give `damping` or `frequency`")
        if wishes.accuracy and goal is not None:
            n = required_samples(self.fit, u, dt, noise, goal, wishes.accuracy)
            periods = max(-(-n // period), 2) + _SETTLING
        n = max(periods - _SETTLING, 1) * period
        if goal is None:
            old, new = (
                np.asarray(information_about(rig, free, design_of(x, dt, n), noise, dt))
                for x in (flat, u)
            )
            axes = principal_axes(spread_of(old))
            ratio = np.exp(np.linalg.slogdet(axes.T @ new @ axes)[1] / axes.shape[1])
            return u, periods, [("gain", _gain(ratio, "the model's mean variance"))]
        last, before, after = (
            np.asarray(propagate(x, goal).std)
            for x in (self.fit, *(expected_fit(self.fit, v, dt, n, noise) for v in (flat, u)))
        )
        facts = [("gain", _gain((before**2).sum() / (after**2).sum(), "the variance"))]
        for name, *errors in zip(names, after, before, last, strict=True):
            text = "± {:.2g} % of itself from noise; flat: {:.2g} %; the last fit had {:.2g} %"
            facts.append(("predicted", f"{name}: {text.format(*errors)}"))
        return u, periods, facts

    def _noise(self, fs: float) -> NoiseSpectrum:
        noise = NoiseSpectrum.of(self.frf, smooth=_SMOOTH)
        doubts = []
        if self.fs is not None and not math.isclose(fs, self.fs, rel_tol=1e-3):
            doubts.append(f"The noise of each sample is taken to be as it was at {self.fs:.6g} Hz.")
        if self.fit.robust:
            doubts.append(
                "The last fit left more than noise, so errors will exceed those predicted."
            )
        if getattr(self.frf.measurement, "estimator", "") == "instrumental_variables":
            doubts.append(
                "The design is for the plant's own input, and not for a loop's reference."
            )
        console.show_warnings(doubts)
        return noise

    def _goal(self, wishes: Wishes) -> tuple[list[str], Goal | None]:
        """The names of the aims, and a function for each in per cent of its present value."""
        aims = [(kind, hz) for kind in ("damping", "frequency") for hz in getattr(wishes, kind)]
        if not aims:
            return [], None
        poles, names, chosen = self.fit.modes().pole, [], []
        for kind, hz in aims:
            among = poles[poles.imag > 0] if kind == "damping" else poles[poles != 0]
            if not len(among):
                raise ValueError(f"the model has no mode with a {kind}: leave `{kind}` out")
            chosen.append(among[abs(abs(among) - math.tau * hz).argmin()])
            if not 0.8 < abs(chosen[-1]) / (math.tau * abs(hz) + 1e-300) < 1.25:
                raise ValueError(
                    f"the model has no mode near {hz:g} Hz: the nearest is at "
                    f"{abs(chosen[-1]) / math.tau:.4g} Hz"
                )
            names.append(f"{kind} at {abs(chosen[-1]) / math.tau:.4g} Hz")
        near, damped = np.array(chosen), np.array([kind == "damping" for kind, _ in aims])

        def values(own: Any) -> Any:
            return jnp.where(damped, -own.real / jnp.abs(own), jnp.abs(own))

        def goal(model: Model) -> Any:
            own = model.poles()
            return (
                100 * values(own[jnp.abs(own[None] - near[:, None]).argmin(axis=1)]) / values(near)
            )

        return names, goal


def _gain(ratio: float, what: str) -> str:
    return f"{what} is {ratio:.3g} times smaller than with a flat spectrum within the same limits"
