"""The structures of a controller, each a map from a vector of parameters to a model."""

from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import einsum, namespace, put
from msjax._linalg import block_diagonal
from msjax._pytree import pytree, static
from msjax.models.algebra.connection import state_poles
from msjax.models.algebra.operations import system_of
from msjax.models.algebra.terms import Term
from msjax.models.model import Model, flat_theta, response_of, with_flat_theta
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction

# Convention: a controller that is kept stable has a damping ratio of at least _LEAST_DAMPING.
_LEAST_DAMPING = 0.01
# Convention: the two real poles of a section start at least _APART in ratio, so that each has its
# own eigenvector.
_APART = 1.05
# Convention: a controller's poles may lie up to HEADROOM times beyond the plant's features.
HEADROOM = 1000.0


class Gains(NamedTuple):
    """K = kp + ki/s + kd·s/(tf·s + 1), with matrices (n_u, n_y)."""

    kp: Any
    ki: Any
    kd: Any
    tf: Any


class Structure:
    """What the tuner asks of a controller. Each kind is a pytree, so equal shapes compile once."""

    def model(self, x: Any) -> Model:
        raise NotImplementedError

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds."""
        raise NotImplementedError

    def reach(self, x: np.ndarray) -> np.ndarray:
        """How far each parameter can move while the response stays about linear in it."""
        raise NotImplementedError

    def response(self, x: Any, omega: Any) -> Any:
        return response_of(system_of(self.model(x)), omega)

    def poles(self, x: Any) -> Any:
        return state_poles(system_of(self.model(x)))


@pytree
class Own(Structure):
    """The user's model, of whose parameters the `free` ones move."""

    start: Model
    low: Any
    high: Any
    free: tuple[int, ...] = static()

    @property
    def initial(self) -> np.ndarray:
        return np.clip(flat_theta(self.start)[list(self.free)], self.low, self.high)

    def model(self, x: Any) -> Model:
        return with_flat_theta(self.start, put(flat_theta(self.start), np.array(self.free), x))

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.low, self.high

    def reach(self, x: np.ndarray) -> np.ndarray:
        # Nothing is known of the parameters' units but their values, and nothing of one that is 0.
        size = np.maximum(abs(x), abs(self.initial))
        return np.where(size > 0, 10 * size, np.inf)


@pytree
class Pid(Structure):
    """The entries of kp, ki and kd, and last the logarithm of tf unless that is given.

    Attributes:
        filter: tf in seconds or, if it is tuned, the least that it may be.
    """

    filter: Any
    shape: tuple[int, int] = static()
    diagonal: bool = static()
    derivative: bool = static()
    tunes_filter: bool = static()

    @property
    def _entries(self) -> np.ndarray:
        """(parameters, n_u, n_y): where each parameter of a gain stands."""
        every = np.eye(self.shape[0] * self.shape[1]).reshape(-1, *self.shape)
        return every[:: self.shape[1] + 1] if self.diagonal else every

    def gains(self, x: Any) -> Gains:
        n = len(self._entries)
        kp, ki, *rest = einsum(
            "gp,pij->gij", x[: n * (2 + self.derivative)].reshape(-1, n), self._entries
        )
        tf = namespace(x).exp(x[-1]) if self.tunes_filter else self.filter
        return Gains(kp, ki, rest[0] if rest else 0 * kp, tf)

    def parameters(self, gains: Gains) -> np.ndarray:
        matrices = np.array(gains[: 2 + self.derivative])
        x = np.einsum("gij,pij->gp", matrices, self._entries).ravel()
        return np.r_[x, [np.log(max(gains.tf, self.filter))] * self.tunes_filter]

    def model(self, x: Any) -> Model:
        xp, (kp, ki, kd, tf) = namespace(self, x), self.gains(x)
        if not self.derivative:
            return TransferFunction(xp.stack([kp, ki], axis=2), [1.0, 0.0])
        return TransferFunction(xp.stack([kd + tf * kp, kp + tf * ki, ki], axis=2), [tf, 1.0, 0.0])

    def poles(self, x: Any) -> Any:
        # The filter's pole stays stable, so it cannot change a count of unstable poles.
        return namespace(x).zeros(0, complex)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(self._entries) * (2 + self.derivative), np.inf)
        low = np.r_[-free, [np.log(self.filter)] if self.tunes_filter else []]
        return low, np.full(len(low), np.inf)

    def reach(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(self.box()[0]), 1, np.inf)


class _Parts(NamedTuple):
    """The parameters of `States`. Each section has a row, and a single state comes last."""

    size: Any  # f, with w = slowest·cosh f, and a = w²·tanh f or a single pole at −slowest·sinh f
    damping: Any  # asinh(ζ/_LEAST_DAMPING)
    B: Any  # (states, n_y)
    C: Any  # (states, n_u)
    D: Any
    ki: Any  # (n_u, n_y), or no columns without integrators


@pytree
class States(Structure):
    """A feedthrough, an integrator for each input if `integral`, and sections of two states.

    A section has the poles of s² + 2ζ·w·s + a. Its parameters are
    logarithmic for large values and linear through zero, so poles can move by decades, turn from
    real to complex, and cross the axis.

    Attributes:
        slowest, fastest: in rad/s, the range of the poles. Only an unstable one is slower.
        units: (n_y,) the size of each input of the controller, which B is relative to.
    """

    slowest: Any
    fastest: Any
    units: Any
    shape: tuple[int, int] = static()
    order: int = static()
    integral: bool = static()
    stable: bool = static()

    @property
    def moving(self) -> int:
        """The number of states besides the integrators."""
        return self.order - self.shape[1] * self.integral

    def _parts(self, x: Any) -> _Parts:
        (n_u, n_y), n = self.shape, self.moving
        shapes = [
            (n - n // 2,),
            (n // 2,),
            (n, n_y),
            (n, n_u),
            (n_u, n_y),
            (n_u, n_y * self.integral),
        ]
        ends = np.cumsum([0, *map(np.prod, shapes)]).astype(int)
        return _Parts(*(x[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False)))

    def _filled(self, *values: Any) -> np.ndarray:
        """A vector of parameters from a value or an array for each of the `_Parts`."""
        blank = self._parts(np.zeros((self.order + 2) * (1 + sum(self.shape)) ** 2))
        return np.concatenate([(x + v).ravel() for x, v in zip(blank, values, strict=True)])

    def _blocks(self, parts: _Parts) -> tuple[Any, Any, Any, Any]:
        """w, a/w and 2ζ·w of each section, whose A is [[0, w], [−a/w, −2ζ·w]]; and minus the pole
        of a single state."""
        xp, pairs = namespace(self, parts), self.moving // 2
        w = self.slowest * xp.cosh(parts.size[:pairs])
        width = 2 * _LEAST_DAMPING * xp.sinh(parts.damping) * w
        single = self.slowest * xp.sinh(parts.size[pairs:])
        return w, w * xp.tanh(parts.size[:pairs]), width, single

    def _inputs(self, parts: _Parts) -> Any:
        """B in the user's units."""
        rates = self.slowest * namespace(self, parts).cosh(parts.size)
        return parts.B * rates[np.arange(self.moving) // 2, None] / self.units[None]

    def response(self, x: Any, omega: Any) -> Any:
        xp, parts, s = namespace(self, x, omega), self._parts(x), 1j * omega[:, None]
        w, back, width, single = (v[None] for v in self._blocks(parts))
        B, C, n = self._inputs(parts), parts.C, self.moving // 2 * 2
        inverse = 1 / (s * (s + width) + w * back)
        factors = [
            (s + width) * inverse,
            w * inverse,
            -back * inverse,
            s * inverse,
            1 / (s + single),
        ]
        rows = [C[:n:2], C[:n:2], C[1:n:2], C[1:n:2], C[n:]]
        columns = [B[:n:2], B[1:n:2], B[:n:2], B[1:n:2], B[n:]]
        residues = xp.concatenate(rows)[:, :, None] * xp.concatenate(columns)[:, None]
        value = (xp.concatenate(factors, axis=1)[:, :, None, None] * residues[None]).sum(axis=1)
        return value + parts.D[None] + (parts.ki[None] / s[:, :, None] if self.integral else 0)

    def poles(self, x: Any) -> Any:
        w, back, width, single = self._blocks(self._parts(x))
        xp = namespace(self, x)
        # The smaller root comes from the product of the two, which keeps its digits.
        root = xp.sqrt(width**2 / 4 - w * back + 0j)
        larger = -width / 2 - xp.where(width < 0, -root, root)
        return xp.concatenate([larger, w * back / larger, -single + 0j])

    def model(self, x: Any) -> Model:
        xp, parts = namespace(self, x), self._parts(x)
        (*sections, single), n = self._blocks(parts), parts.ki.shape[1]
        blocks = [xp.array([[0 * w, w], [-a, -b]]) for w, a, b in zip(*sections, strict=True)]
        A = block_diagonal([*blocks, xp.diag(-single), np.zeros((n, n))])
        # Each integrator's input is scaled like a section's, to a rate in the middle of the range.
        rate = (self.slowest * self.fastest) ** 0.5 / self.units[:n]
        B = xp.concatenate([self._inputs(parts), rate[:, None] * np.eye(n, self.shape[1])])
        return StateSpace(A, B, xp.concatenate([parts.C.T, parts.ki / rate[None]], axis=1), parts.D)

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        size = np.arcsinh(self.fastest / self.slowest)
        damping = np.arcsinh(self.fastest / self.slowest / _LEAST_DAMPING)
        least = [np.arcsinh(1)] * 2 if self.stable else [-size, -damping]
        return self._filled(*least, *[-np.inf] * 4), self._filled(size, damping, *[np.inf] * 4)

    def reach(self, x: np.ndarray) -> np.ndarray:
        section, B = np.arange(self.moving) // 2, self._parts(x).B
        sizes = np.bincount(section, (B**2).sum(axis=1))[section, None] ** 0.5
        return self._filled(1, 1, sizes, np.inf, np.inf, np.inf)

    def parameters(self, system: Term, ki: np.ndarray) -> np.ndarray:
        """Those of `ki`/s and a system with the other states. Close real poles are moved apart."""
        poles, vectors = np.linalg.eig(system.A)
        B = np.linalg.lstsq(vectors, system.B * self.units[None])[0]
        C, upper = system.C @ vectors, np.flatnonzero(poles.imag > 0)
        real = np.flatnonzero(poles.imag == 0)[np.argsort(abs(poles[poles.imag == 0]))]
        groups = [[k, k + 1] for k in upper] + [real[k : k + 2] for k in range(0, len(real), 2)]
        sizes, dampings, inputs, outputs = [], [], [B[:0].real], [C.T[:0].real]
        for group in groups:
            own = poles[group]
            if (
                len(own) == 2
                and not own.imag.any()
                and abs(own[1] - own[0]) <= (_APART - 1) * abs(own[0])
            ):
                own[1] = _APART * own[0] - (_APART - 1) * self.slowest
            a = (-own).prod().real / self.slowest ** len(own)
            sizes.append(np.arcsinh(a) if len(own) == 1 else np.arcsinh(2 * a) / 2)
            w = self.slowest * np.cosh(sizes[-1])
            dampings += [np.arcsinh(-own.sum().real / (2 * _LEAST_DAMPING * w))] * (len(own) - 1)
            basis = np.array([own * 0 + 1, own / w])[: len(own)]
            b, c = (basis @ B[group]).real / w, np.linalg.solve(basis.T, C[:, group].T).real
            size = np.linalg.norm(b) or 1.0
            inputs.append(b / size)
            outputs.append(c * size)
        found = sizes, dampings, *map(np.concatenate, (inputs, outputs)), system.D
        return self._filled(*map(np.asarray, found), ki if self.integral else 0)
