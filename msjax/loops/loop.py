"""A plant and a controller in negative feedback."""

import warnings
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from msjax._arrays import count, frequencies, is_traced, local, scalar, to_device
from msjax._labels import Labelled, Labels, require_same_order
from msjax._pytree import Stackable, pytree, replace, set_fields, static
from msjax._types import ArrayLike, Scalar
from msjax.frf.frf import FRF, require_complete
from msjax.loops import digital_loop
from msjax.loops.analysis import (
    abscissa_of,
    margins_of,
    opened,
    peak_of,
    responses_of,
    stable_of,
    survey_edges,
)
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.margins import Margins
from msjax.loops.measured import Measured
from msjax.loops.norms import decided
from msjax.loops.robust.peaks import bandwidth_of, robust_margin_of, worst_peak_of
from msjax.loops.summary import assumptions_of, facts_of
from msjax.models.algebra.connection import (
    Connection,
    Feedback,
)
from msjax.models.algebra.operations import (
    System,
    continuous,
    feedback,
    matched,
    require_well_posed,
    series,
    system_of,
)
from msjax.models.model import Model
from msjax.models.sampled.system import Digital, DiscreteSystem, period_of
from msjax.uncertainty.cover import Cover


@pytree
class Loop(Stackable, Labelled):
    """A plant G under the control u = K·(r − y), with every delay exact. Print it for a summary.

    The open loop L is G·K, or K·G if it is opened at the plant's inputs. The sensitivity is S = (I
    + L)⁻¹, and the complementary sensitivity is T = I − S.

    With a `DiscreteSystem` as controller, the loop is the sampled one: with the hold, the latency,
    and the aliases of all that lies above the Nyquist frequency. Its responses are those from
    samples to samples.

    With a `Cover` as plant, the usual members are those of its model. `robustly_stable`,
    `robust_margin` and the members that begin with `worst` hold for every plant in its set.

    All members are kernels: they work under `jit`, `vmap` and `grad`. With a stack of plants or of
    controllers, such as `sample_models` gives, they gain the stack's leading axes.

    Args:
        plant: A model, a fit, a `Cover`, a measured `FRF`, or a stack. Print a loop on an FRF to
            see what its lines cannot show.
        controller: A model, a `DiscreteSystem`, a stack, or a gain: one number or a matrix
            (n_u, n_y).
        at: Where the loop is opened: at the plant's "outputs" or "inputs".
        unstable_poles: For an FRF, the number of the plant's poles in the right half plane.
        rigid_body: For an FRF, the number of its double poles at zero.
        integrators: For an FRF, the number of its single poles at zero.
        latency: For a digital controller, the seconds from each sample to the command that it
            gives, of any length.
        hold: For a digital controller, whether its commands are held and then reach the plant, as
            by default. Pass False if the plant was identified from such commands at the same rate,
            and so contains the hold already. You are warned where its records leave that in doubt.

    Attributes:
        plant: The plant as it was given or, in a loop taken from a stack, as a model.
        controller: The controller, as a model or a `DiscreteSystem`.
        at: Where the loop is opened.

    Raises:
        ValueError: If the channels do not match, the loop is ill-posed, a delay is negative, or the
            FRF has gaps.

    Examples:
        >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
        >>> print(loop.stable)
        True
    """

    plant: Any
    controller: Any
    _closed: Feedback
    at: Literal["outputs", "inputs"] = static()
    _labels: Labels = static(default=Labels())

    def __init__(
        self,
        plant: System | FRF,
        controller: System | DiscreteSystem | ArrayLike,
        *,
        at: Literal["outputs", "inputs"] = "outputs",
        unstable_poles: int = 0,
        rigid_body: int = 0,
        integrators: int = 0,
        latency: Scalar = 0.0,
        hold: bool | None = None,
    ) -> None:
        if at not in ("outputs", "inputs"):
            raise ValueError(f'at must be "outputs" or "inputs", but is {at!r}')
        given = {"unstable_poles": unstable_poles, "rigid_body": rigid_body}
        poles = [
            count(n, name, minimum=0) for name, n in {**given, "integrators": integrators}.items()
        ]
        model: Any = plant
        if isinstance(plant, FRF):
            require_complete(plant, "a loop", stacks=True)
            model = Measured.of(plant, *poles)
        elif any(poles):
            raise ValueError("a model knows its own poles: give their numbers only with an FRF")
        closed = _closed(model, controller, latency, hold)
        if isinstance(closed.first, Sampled):
            for doubt in digital_loop.doubts_of_hold(plant, closed.first, hold):
                warnings.warn(doubt, stacklevel=2)
        labels = Labels.of(getattr(plant, "model", plant), closed.second._labels.transposed())
        require_same_order(labels.outputs, closed.second.inputs)
        require_same_order(closed.second.outputs, labels.inputs)
        set_fields(
            self, plant=plant, controller=_controller(closed), _closed=closed, at=at, _labels=labels
        )
        if isinstance(model, Measured) and not is_traced(closed) and not closed._depth:
            for doubt in doubts_of(self):
                warnings.warn(doubt, stacklevel=2)

    @property
    def _depth(self) -> int:
        return self._closed._depth

    def __len__(self) -> int:
        return len(self._closed)

    def __getitem__(self, index: Any) -> "Loop":
        closed = Stackable.__getitem__(self._closed, index)
        plant: Any = closed.first.plant if isinstance(closed.first, Sampled) else closed.first
        plant = self.plant if isinstance(self.plant, Cover) else plant
        return replace(self, plant=plant, controller=_controller(closed), _closed=closed)

    @property
    def stable(self) -> Bool[Array, "..."]:
        """Whether every root of the closed loop is in the left half plane, cancelled ones too."""
        verdict = decided(stable_of(self._closed))
        return verdict == 1 if is_traced(verdict) else to_device(np.asarray(verdict) == 1)

    def sensitivity(self, omega: ArrayLike | None = None) -> Complex[Array, "... lines n n"]:
        """Evaluate the sensitivity S = (I + L)⁻¹.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s. For a loop on an FRF the default is its lines,
                without DC.

        Returns:
            Complex values (lines, n, n), for the n channels at which the loop is opened.

        Raises:
            ValueError: If a loop on a model is given no frequencies.

        Examples:
            >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
            >>> print(abs(loop.sensitivity([0.01, 100.0])[:, 0, 0]).round(2))
            [0.02 1.  ]
        """
        return responses_of(self._closed, self._frequencies(omega), at=self.at, name="S")

    def complementary_sensitivity(
        self, omega: ArrayLike | None = None
    ) -> Complex[Array, "... lines n n"]:
        """Evaluate the complementary sensitivity T = I − S.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Args:
            omega: (lines,) frequencies in rad/s. For a loop on an FRF the default is its lines,
                without DC.

        Returns:
            Complex values (lines, n, n), for the n channels at which the loop is opened.

        Raises:
            ValueError: If a loop on a model is given no frequencies.

        Examples:
            >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
            >>> print(abs(loop.complementary_sensitivity([0.01, 50.0])[:, 0, 0]).round(2))
            [1.   0.01]
        """
        return responses_of(self._closed, self._frequencies(omega), at=self.at, name="T")

    @property
    def sensitivity_peak(self) -> Float[Array, "..."]:
        """The H∞ norm of S: infinite if the loop is unstable, and then with zero derivatives."""
        return decided(peak_of(self._closed, at=self.at, name="S"))

    @property
    def complementary_sensitivity_peak(self) -> Float[Array, "..."]:
        """The H∞ norm of T: infinite if the loop is unstable, and then with zero derivatives."""
        return decided(peak_of(self._closed, at=self.at, name="T"))

    @property
    def bandwidth(self) -> Float[Array, "..."]:
        """The first frequency in rad/s at which the largest singular value of S reaches 1/√2.

        It is 0 if the loop is unstable or S starts above that, and infinite if S stays below.
        """
        return decided(bandwidth_of(self._closed, None, at=self.at))

    @property
    def robust_margin(self) -> Float[Array, "..."]:
        """The factor by which the cover's radius may grow before one of its plants is unstable."""
        return decided(robust_margin_of(self._closed, self._cover()))

    @property
    def robustly_stable(self) -> Bool[Array, "..."]:
        """Whether the loop is stable with every plant of the cover."""
        return to_device(local(self.robust_margin) > 1)

    @property
    def worst_sensitivity_peak(self) -> Float[Array, "..."]:
        """The highest `sensitivity_peak` of any plant of the cover."""
        return decided(worst_peak_of(self._closed, self._cover(), at=self.at, name="S"))

    @property
    def worst_complementary_sensitivity_peak(self) -> Float[Array, "..."]:
        """The highest `complementary_sensitivity_peak` of any plant of the cover."""
        return decided(worst_peak_of(self._closed, self._cover(), at=self.at, name="T"))

    @property
    def worst_bandwidth(self) -> Float[Array, "..."]:
        """The lowest `bandwidth` of any plant of the cover, in rad/s."""
        return decided(bandwidth_of(self._closed, self._cover(), at=self.at))

    def _cover(self) -> Cover:
        if not isinstance(self.plant, Cover):
            raise ValueError("a worst case needs a set of plants: use Loop(cover(fit, frf), K)")
        return replace(self.plant, fit=system_of(self.plant), notes=())

    def margins(self) -> Margins:
        """Compute the gain, phase, delay and disk margins.

        They can be differentiated, so `propagate` gives their standard errors.

        This is a kernel: it works under `jit`, `vmap` and `grad`.

        Returns:
            The margins, and the frequencies at which they are taken.

        Raises:
            ValueError: If the loop has a delay and its gain does not fall below one at high
                frequencies, so that the search cannot end.

        Examples:
            >>> loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), controller=0.5)
            >>> round(float(loop.margins().gain), 4)
            3.1416
        """
        found = margins_of(self._closed, at=self.at)
        decided(found.phase)
        return found

    @property
    def closed_loop(self) -> Model | DiscreteSystem:
        """T from the reference to the output, for `step_response` and the norms.

        It is a model or, for a digital loop with `hold` and concrete delays, a `DiscreteSystem`.
        """
        if measured_of(self._closed):
            raise ValueError(
                "an FRF gives no model of the closed loop: use identify's fit as plant"
            )
        (plant, controller), labels = self._closed.parts, self._labels
        labels = Labels.between(labels.transposed(), labels)
        if isinstance(plant, Sampled):
            return digital_loop.tracking(plant, controller)._labelled(labels)  # type: ignore[arg-type]
        return feedback(series(controller, plant))._labelled(labels)

    def _shape(self) -> tuple[int, ...]:
        return self._closed._shape()

    def _labelled(self, labels: Labels) -> "Loop":
        return replace(self, _labels=labels)

    def _frequencies(self, omega: ArrayLike | None) -> Any:
        if not (plant := measured_of(self._closed)):
            if omega is None:
                raise ValueError("give omega: only a loop on an FRF has lines of its own")
            return frequencies(omega)
        if omega is None:
            return None
        omega = frequencies(omega)
        if not is_traced(omega, plant.lines):
            lines = np.asarray(plant.lines)
            if omega.min() < lines.min() * (1 - 1e-6) or omega.max() > lines.max() * (1 + 1e-6):
                raise ValueError(
                    f"the plant was measured from {lines.min():.6g} to {lines.max():.6g} rad/s: "
                    "keep omega within that, or use a fitted model"
                )
        return omega

    def __repr__(self) -> str:
        return f"Loop({self.plant!r}, {self._closed.second!r})"

    def __str__(self) -> str:
        if is_traced(self) or self._depth:
            return repr(self)
        lines = [f"{self!r}: {'stable' if self.stable else 'UNSTABLE'}"]
        lines += [f"{name:15}{text}" for name, text in facts_of(self)]
        return "\n".join([*lines, *assumptions_of(self)])


def _closed(plant: Any, controller: Any, latency: Scalar, hold: bool | None) -> Feedback:
    if isinstance(plant, DiscreteSystem):
        raise ValueError(
            "the plant is in discrete time: pass the continuous model, which the loop samples "
            "itself, or an FRF of its response with hold=False"
        )
    if hasattr(controller, "digital"):
        raise ValueError("pass the controller itself, as tuned.digital or tuned.controller")
    (plant,), latency = continuous(system_of(plant)), scalar(latency, "latency")
    if isinstance(controller, DiscreteSystem):
        plant, digital = matched(plant, Digital.of(controller), loop=True)
        return digital_loop.closed(plant, digital, latency, hold)  # type: ignore[arg-type]
    if hold is not None or is_traced(latency) or latency:
        raise ValueError(
            "latency and hold belong to a digital controller: pass discretize(controller, dt, "
            '"tustin"), or give the plant a delay'
        )
    closed = Feedback.around(*matched(plant, *continuous(controller), loop=True))
    require_well_posed(closed)
    return closed


def _controller(closed: Feedback) -> Any:
    return closed.second.system if isinstance(closed.second, Digital) else closed.second


def with_plant(loop: Loop, plant: System | FRF) -> Loop:
    """The loop around another plant, of whose poles at zero only the lines would tell."""
    sampled = loop._closed.first
    options: Any = (
        {"latency": sampled.latency, "hold": sampled.hold} if isinstance(sampled, Sampled) else {}
    )
    with warnings.catch_warnings(action="ignore"):
        return Loop(plant, loop.controller, at=loop.at, **options)


def doubts_of(loop: Loop) -> list[str]:
    """Why the verdicts on a loop may be wrong, if its plant is an FRF."""
    closed, first = loop._closed, loop._closed.first
    if (measured := measured_of(closed)) is None:
        return []
    if len(lines := frequency_grid_of(loop)) < 2:
        raise ValueError("the FRF has no two lines below the Nyquist frequency: fit a model")
    lacks_alias = isinstance(first, Sampled) and first.hold and not first.aliases
    return measured.doubts(np.asarray(opened(closed, loop.at).response(lines)), lacks_alias)


def with_controller(loop: Loop, controller: Model | DiscreteSystem) -> Loop:
    """The loop with another controller of the same channels and period."""
    closed = Feedback.around(loop._closed.first, system_of(controller))
    return replace(loop, controller=controller, _closed=closed)


def spectral_abscissa(
    system: Loop | System | DiscreteSystem, smoothing: Scalar = 0.0
) -> Float[Array, "..."]:
    """Find the largest real part of any pole, which is negative if the system is stable.

    Unlike a norm, it stays finite for an unstable system, so its gradient leads an optimiser back
    to stability. With a delay inside a loop, the poles are the roots of the exact equation, and a
    count confirms that none lies farther right. Second derivatives are NaN.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        system: A model, a fit, a `Loop` on a model, a `DiscreteSystem`, or a stack. A pole z in
            discrete time counts as log(z)/dt.
        smoothing: A width w in rad/s. The result is then w·log Σ exp(Re p / w), which lies above
            the abscissa by at most w·log(number of poles), and has no kink where two poles change
            places.

    Returns:
        One number in rad/s, or one for each member of a stack.

    Raises:
        ValueError: If the system is a loop on an FRF or a `Parametric` model, or `smoothing` is
            negative.

    Examples:
        >>> round(float(ms.spectral_abscissa(ms.TransferFunction([4], [1, 0.4, 4]))), 3)
        -0.2
    """
    model = system._closed if isinstance(system, Loop) else system_of(system)
    if measured_of(model):
        raise ValueError("an FRF does not show where the poles are: use identify's fit as plant")
    if isinstance(system, Loop) and period_of(model) is not None:
        model = system_of(system.closed_loop)
    if isinstance(model, Connection) and period_of(model) is not None:
        raise ValueError(
            "a digital loop has poles only with its hold, concrete delays and no stack: use "
            "loop.stable, or the peaks"
        )
    smoothing = scalar(smoothing, "smoothing")
    if not is_traced(smoothing) and smoothing < 0:
        raise ValueError(f"smoothing must be 0 or more, but is {smoothing:g}")
    return decided(abscissa_of(model, smoothing))


def frequency_grid_of(loop: Loop) -> np.ndarray:
    """Frequencies at which to draw a concrete loop: an FRF's lines, or enough to miss no peak."""
    closed = jax.tree.map(lambda x: np.asarray(x)[(0,) * loop._depth], loop._closed)
    top = closed.first.nyquist if isinstance(closed.first, Sampled) else np.inf
    if measured := measured_of(closed):
        return np.asarray(measured.lines)[np.asarray(measured.lines) <= top]
    edges, *poles = map(np.asarray, survey_edges(closed))
    sizes = np.abs(np.concatenate(poles))
    sizes = sizes[sizes > 1e-7 * sizes.max(initial=0)]
    low, high = (
        (sizes.min() / 10, sizes.max() * 5) if len(sizes) else np.quantile(edges, [0.3, 0.6])
    )
    if top < np.inf:
        low, high = min(low, top / 100), edges[-1]
    edges = np.unique(np.clip(np.r_[edges, np.geomspace(low, high, 200)], low, high))
    return np.interp(np.arange(0, len(edges) - 1, 1 / 6), np.arange(len(edges)), edges)
