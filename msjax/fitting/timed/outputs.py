"""The spectra of any model's outputs for one part, with the initial state that suits it best."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from msjax._arrays import constant, dot, einsum, host_where_concrete, is_traced, namespace
from msjax._linalg import cholesky, diagonal, invert_lower, ridge
from msjax.fitting.timed.collection import Collection
from msjax.fitting.timed.lines import combined, inner, squared
from msjax.fitting.timed.part import MOST_GAPS, Part
from msjax.models.algebra.connection import Connection, has_derivative, outer_delay
from msjax.models.blocks import resolved
from msjax.models.model import Model, response_of
from msjax.models.sampled.hold import hold_gain
from msjax.models.sampled.spectrum import driving

# A model with no states sees a held input through the images at up to _IMAGES multiples of the
# sampling rate on either side. Convention: a limit on work. The images beyond are taken to fall
# as 1/k², as they do if the response falls as 1/ω.
_IMAGES = 16
# Under a trace, a delay may make up to _SLOTS samples useless, or four times as many as it does at
# the start if that is concrete. Convention: a limit on work.
_SLOTS = 64


def has_states(model: Model) -> bool:
    """Whether the model is a state space with delays at its inputs or at its outputs."""
    plain = model._plain()
    if not plain._is_rational() or has_derivative(plain):
        return False
    return not isinstance(plain, Connection) or outer_delay(plain)[0]


def delays_of(model: Model) -> Any:
    """The delays (1 or n_y, 1 or n_u), or None. For a model with no states, the longest."""
    if has_states(model):
        delay = model._plain()._realize().delay
        return None if delay is None else namespace(delay).atleast_2d(host_where_concrete(delay))
    longest = model._plain()._delay_range(lambda part: part.delay)[1]
    return namespace(longest).maximum(longest, 0).max(keepdims=True)


def lead_slots(records: Collection, delay: Any) -> int:
    """See `passes.settled`."""
    steps = [x.dt for x in records.parts]
    if delay is None or is_traced(delay, steps):
        return _SLOTS
    # Few different values mean few compilations.
    return min(
        _SLOTS * 2 ** int(4 * abs(delay).max() / min(steps) / _SLOTS).bit_length(), MOST_GAPS
    )


class Outputs:
    """A model on one part. Signals are (n_y, k, lines)."""

    def __init__(self, model: Model, part: Part) -> None:
        self.model, self.part, self.xp = model, part, namespace(model, part)
        self.system = _Sampled(model, part) if has_states(model) else None
        if self.system is None:
            # The free motion is the response to earlier inputs, less its part before the record.
            # Both are sums of `decays`, exactly so if the model has no more poles than there are.
            gains, earlier = _by_images(model, part), _decays(part)
            self.forced = (gains * part.inputs).sum(axis=1)
            self.motions = (gains[:, :, None] * earlier[None, None]).reshape(
                len(gains), -1, len(part.omega)
            )
        else:
            self.seen = self.system.resolved(self.system.matrix.T, self.system.C.T).swapaxes(0, 1)
            self.forced = self.system.forced(self.seen)
            self.motions = self.seen * self.system.pulse[None, None]
            if (groups := len(self.system.inputs)) > 1:
                # Outputs with delays of their own see the state at different times.
                own = np.eye(groups, dtype=bool)[..., None, None] * self.motions[:, None]
                self.motions = own.reshape(groups, -1, len(part.omega))
            self.motions = self.motions[:, : 0 if part.samples is None else None]
        self.n_states = self.motions.shape[1]

    def whitened(self, signals: Any) -> Any:
        return self.part.noise(signals) * self.part.noise.scale[:, None, None]

    @functools.cached_property
    def free(self) -> Any:
        """The whitened free motions. One that a drift can stand for is left out."""
        white, noise = self.whitened(self.motions), self.part.noise
        weight = squared(noise.factor * noise.scale[:, None])[:, None]
        before, after = (
            constant(x).sum(axis=(0, 2)) for x in (squared(self.motions) * weight, squared(white))
        )
        return white * (after > ridge(after) * before)[None, :, None]

    @property
    def error(self) -> Any:
        """(n_y, lines): the whitened error."""
        return self._fitted[1][:, 0]

    def beyond_states(self, signals: Any) -> Any:
        """(k, n_y, lines): what the free motions leave of whitened signals."""
        return self._explained(signals)[1].swapaxes(0, 1)

    def nearby(self) -> Callable[[Model], Any]:
        """A function of the model with the outputs' first derivative here, and no solve in it."""
        if self.system is None:
            sizes = self._fitted[0].reshape(self.part.inputs.shape[1], -1)
            inputs = self.part.inputs + combined(sizes, _decays(self.part))[None]
            return lambda model: (_by_images(model, self.part) * inputs).sum(axis=1)
        own, xp, n = self.system, self.xp, len(self.system.matrix)
        k = len(own.inputs)
        first = xp.pad(self._fitted[0][0], (0, k * n - self.n_states)).reshape(k, n).T
        drives = xp.concatenate([own.drive.swapaxes(0, 1).reshape(n, -1), first], axis=1)
        solved = own.resolved(own.matrix, drives)
        each = solved[:, :-k].reshape(n, len(own.drive), -1, solved.shape[-1]).swapaxes(0, 1)
        free = solved[:, -k:].swapaxes(0, 1) * own.pulse[None, None]
        states = (each * own.inputs[:, None]).sum(axis=2) + free

        def outputs(model: Model) -> Any:
            new = _Sampled(model, self.part)
            # With X = (ζI − M)⁻¹·b, δ(C·X) = δC·X + C·(ζI − M)⁻¹·(δM·X + δb).
            pushed = combined(new.matrix[None], states) - states * new.point[None, None]
            moved = (self.seen * pushed).sum(axis=1) + (new.C[:, :, None] * states).sum(axis=1)
            return moved + new.forced(self.seen)

        return outputs

    @functools.cached_property
    def _fitted(self) -> tuple[Any, Any]:
        data = self.part.noise.data(self.part.outputs)[:, None]
        return self._explained(data - self.whitened(self.forced[:, None]))

    @functools.cached_property
    def _root(self) -> Any:
        products = inner(self.free, self.free).sum(axis=0)
        size = constant(diagonal(products))
        return invert_lower(
            cholesky(products + self.xp.diag(ridge(size) * size + (size == 0)))[None]
        )[0]

    def _explained(self, signals: Any) -> tuple[Any, Any]:
        """The states (k, n) that explain most of each signal, and what they leave."""
        states = self.xp.zeros((signals.shape[1], self.n_states), self.part.omega.dtype)
        # The second round wins back the digits that the normal equations lose.
        for _ in range(2 if self.n_states else 0):
            change = dot(dot(inner(signals, self.free).sum(axis=0), self._root.T), self._root)
            states, signals = states + change, signals - combined(change[None], self.free)
        return states, signals


class _Sampled:
    """A model's `Driving` for one part. Its arrays are (1 or n_y, n, n_u), by the delays."""

    def __init__(self, model: Model, part: Part) -> None:
        system = host_where_concrete(model._plain()._realize())
        self.xp, self.C, self.point = namespace(system, part), system.C, part.point
        self.inputs, share = part.delayed(delays_of(model))
        own = driving(system.A[None], system.B[None], part.dt, share.ravel(), part.hold)
        self.matrix, self.pulse = own.matrix[0], 1 + self.point * bool(part.hold)
        if part.hold and share.shape[1] > 1:
            unit = np.eye(share.shape[1], dtype=bool)[:, None]
            each = [(x[:, 0] * unit).sum(axis=0, keepdims=True) for x in own[1:]]
        else:
            each = [x[:, 0] for x in own[1:]]
        self.drive, level, slope = each
        self.direct = (self.C[:, :, None] * level).sum(axis=1) + system.D
        self.rise = (self.C[:, :, None] * slope).sum(axis=1) + system.D * share * (
            part.hold == "linear"
        )

    def resolved(self, matrix: Any, columns: Any) -> Any:
        """(n, k, lines): (ζI − matrix)⁻¹·columns."""
        found = resolved(matrix, self.point.imag, columns, self.point.real)
        return found.real + 1j * found.imag

    def forced(self, seen: Any) -> Any:
        """(n_y, lines): the outputs if the input repeated, from C·(ζI − M)⁻¹."""
        gains = combined(self.drive.swapaxes(1, 2), seen)
        gains = gains + self.direct[..., None] + self.rise[..., None] * self.point[None, None]
        return (gains * self.inputs).sum(axis=1)


def _by_images(model: Model, part: Part) -> Any:
    """(n_y, n_u, lines): the sampled response, from the continuous one alone."""
    xp = namespace(model, part)
    images = np.arange(-_IMAGES, _IMAGES + 1) if part.hold else np.zeros(1, int)
    cycles = (part.omega * part.dt / (2 * np.pi))[None] + images[:, None]
    omega = (2 * np.pi / part.dt * cycles).ravel()
    response = xp.asarray(response_of(model, xp.abs(omega)))
    response = xp.where(omega[:, None, None] < 0, response.conj(), response)
    shapes = {True: hold_gain(cycles), "linear": xp.sinc(cycles) ** 2}
    # Σ 1/k² over k > K is K − ½ times its last term, nearly.
    tail = 1 + (abs(images) == _IMAGES) * (_IMAGES - 0.5) * (part.hold is True) * (
        model.delay is None
    )
    weights = shapes.get(part.hold, 1 + 0 * cycles) * tail[:, None]
    return einsum(
        "kl,klij->ijl", weights + 0j, response.reshape(*cycles.shape, *response.shape[1:])
    )


def _decays(part: Part) -> Any:
    return part.noise.smooth[len(part.noise.smooth) - part.n_decays :]
