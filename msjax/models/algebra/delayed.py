"""State spaces with delays anywhere inside them, and the algebra that connects them."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from msjax._arrays import chosen, dot, epsilon, local, namespace
from msjax._linalg import block_diagonal, solve_stack
from msjax._pytree import replace
from msjax.models.algebra.pade import pade_element
from msjax.models.model import Model
from msjax.models.transfer_function import TransferFunction

Ports: TypeAlias = np.ndarray


class Delayed(NamedTuple):
    """A state space whose last outputs z return to its last inputs: wᵢ(t) = zᵢ(t − lags[i])."""

    A: Any
    B: Any
    C: Any
    D: Any
    lags: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and inputs, without those of the delays."""
        return len(self.D) - len(self.lags), self.D.shape[1] - len(self.lags)

    def ports(self, outputs: Any, inputs: Any) -> "Delayed":
        """The system with only the indexed outputs and inputs. Those of the delays count too."""
        outputs, inputs = np.asarray(outputs, int), np.asarray(inputs, int)
        return self._replace(B=self.B[:, inputs], C=self.C[outputs], D=self.D[outputs][:, inputs])

    def without_lags(self, which: Any = slice(None)) -> "Delayed":
        """The system if its delays were zero, or those at the concrete index `which`."""
        (n_y, n_u), gone = self.shape, np.arange(len(self.lags))[which]
        kept = np.delete(np.arange(len(self.lags)), gone)
        closed = wired(self, n_y + gone, n_u + gone, 1.0)
        return closed.ports(np.r_[:n_y, n_y + kept], np.r_[:n_u, n_u + kept])._replace(
            lags=self.lags[kept]
        )


class Assembly:
    """State spaces side by side, with the wires that are to join them.

    Each method that adds one returns the numbers of its outputs and of its inputs.
    """

    def __init__(self) -> None:
        self._systems: list[tuple[Any, ...]] = []
        self._wires: list[tuple[bool, Ports, Ports, float]] = []
        self._delays: list[tuple[Ports, Ports, Any]] = []
        self._derivatives: list[tuple[Ports, Ports]] = []

    def add(self, A: Any, B: Any, C: Any, D: Any) -> tuple[Ports, Ports]:
        rows, columns = (sum(x[3].shape[axis] for x in self._systems) for axis in (0, 1))
        self._systems.append((A, B, C, D))
        return rows + np.arange(D.shape[0]), columns + np.arange(D.shape[1])

    def add_wires(self, n: int) -> tuple[Ports, Ports]:
        """Outputs that repeat their inputs."""
        return self.add(*static_matrices(np.eye(n, dtype=np.float32)))

    def add_model(self, model: Model) -> tuple[Ports, Ports]:
        """A rational model. A delay that all its channels share goes to the outputs."""
        proper, slope = without_derivative(model)
        system = proper._realize()
        outputs, inputs = self.add(*map(local, (system.A, system.B, system.C, system.D)))
        if slope is not None:
            (sent, before), (received, entry) = (self.add_wires(len(inputs)) for _ in range(2))
            (after, last), gain = self.add_wires(len(outputs)), self.add(*static_matrices(slope))
            for wire in [(sent, inputs), (received, gain[1]), (outputs, last), (gain[0], last)]:
                self.connect(*wire)
            self._derivatives.append((sent, entry))
            outputs, inputs = after, before
        if system.delay is None:
            return outputs, inputs
        delay = local(system.delay)
        on_inputs = delay.ndim > 0 and len(delay) == 1
        n = len(inputs if on_inputs else outputs)
        (sent, before), (after, entry) = self.add_wires(n), self.add_wires(n)
        self._delays.append((sent, entry, namespace(delay).broadcast_to(delay.ravel(), (n,))))
        self.connect(*((after, inputs) if on_inputs else (outputs, before)))
        return (outputs, before) if on_inputs else (after, inputs)

    def connect(
        self, outputs: Ports, inputs: Ports, sign: float = 1, closes_loop: bool = False
    ) -> None:
        self._wires.append((closes_loop, outputs, inputs, sign))

    def finished(self, outputs: Ports, inputs: Ports) -> Delayed:
        """The whole, between these outputs and inputs."""
        xp = namespace(self._systems, self._delays)
        A, B, C, D = map(block_diagonal, zip(*self._systems, strict=True))
        lags = xp.concatenate([np.zeros(0, A.dtype), *(x[2] for x in self._delays)])
        system = Delayed(A, B, C, D, lags)
        for closes_loop, source, target, sign in sorted(self._wires, key=lambda wire: wire[0]):
            system = wired(system, source, target, sign, closes_loop=closes_loop)
        inner = [*self._delays, *self._derivatives]
        rows, columns = ([x[side] for x in inner] for side in (0, 1))
        system = system.ports(np.concatenate([outputs, *rows]), np.concatenate([inputs, *columns]))
        for sent, _ in reversed(self._derivatives):
            system = _differentiated(system, len(sent))
        return system


def _differentiated(system: Delayed, n: int) -> Delayed:
    """The system whose last `n` inputs v are the derivatives of its last `n` outputs z.

    If v reaches no output at once, s·(sI − A)⁻¹ = I + A·(sI − A)⁻¹ is applied to its columns, and
    otherwise to the rows of z. That needs a z that no input reaches at once, or the result is NaN.
    """
    xp, (A, B, C, D, lags) = namespace(system), system
    (p, m), late = np.subtract(D.shape, n), ~D[:, -n:].any()
    by_columns = (
        xp.concatenate([B[:, :m], dot(A, B[:, m:])], axis=1),
        C,
        xp.concatenate([D[:, :m], dot(C, B[:, m:])], axis=1),
    )
    by_rows = (
        B,
        xp.concatenate([C[:p], dot(C[p:], A)]),
        xp.concatenate([D[:p], xp.where(D[p:].any(), np.nan, dot(C[p:], B))]),
    )
    system = Delayed(A, *chosen(late, by_columns, by_rows), lags)
    return wired(system, p + np.arange(n), m + np.arange(n), 1.0).ports(range(p), range(m))


def without_derivative(model: Model) -> tuple[Model, Any]:
    """K and K₁ such that the model is K + s·K₁, as an ideal PID is; or the model and None."""
    if not isinstance(model, TransferFunction) or model.num.shape[2] != len(model.den) + 1:
        return model, None
    num, den = local(model.num), local(model.den)
    slope = num[:, :, :1] / den[0]
    rest = (num - slope * namespace(den).pad(den, (0, 1))[None, None])[:, :, 1:]
    return replace(model, num=rest), slope[:, :, 0]


def wired(
    system: Delayed, outputs: Ports, inputs: Ports, sign: float, *, closes_loop: bool = True
) -> Delayed:
    """The system with `sign` times `outputs` added to `inputs`; NaN if that loop is ill-posed."""
    A, B, C, D, lags = system
    if not len(outputs):
        return system
    by_state, by_input = sign * C[outputs], sign * D[outputs]
    if closes_loop:
        xp = namespace(system)
        direct = by_input[:, inputs]
        identity = np.eye(len(outputs), dtype=D.dtype)
        gain = solve_stack(identity - direct, identity)
        # The loop is ill-posed, and its gain becomes NaN, if cancellation in I − `direct` leaves
        # fewer than three digits. This measure of it does not depend on the channels' units.
        lost = (xp.abs(gain) * xp.abs(direct).T).sum() * epsilon(D) > 1e-3
        gain = xp.where(lost, np.nan, gain)
        by_state, by_input = dot(gain, by_state), dot(gain, by_input)
    into, through = B[:, inputs], D[:, inputs]
    A, B = A + dot(into, by_state), B + dot(into, by_input)
    return Delayed(A, B, C + dot(through, by_state), D + dot(through, by_input), lags)


def with_pade(system: Delayed, order: int, shortest: Any) -> Delayed:
    """The system with Padé's approximation for each delay, of at least `shortest` seconds."""
    xp, (n_y, n_u), k = namespace(system), system.shape, np.arange(len(system.lags))
    rates, unit = xp.diag(1 / xp.maximum(system.lags, shortest)), np.eye(len(k))
    parts: Any = zip((rates, rates, unit, unit), pade_element(order), strict=True)
    elements = [xp.kron(x, y).astype(system.A.dtype) for x, y in parts]
    A, B, C, D = map(block_diagonal, zip(system[:4], elements, strict=True))
    rows, columns = np.r_[n_y + k, n_y + len(k) + k], np.r_[n_u + len(k) + k, n_u + k]
    return wired(Delayed(A, B, C, D, system.lags[:0]), rows, columns, 1.0).ports(
        range(n_y), range(n_u)
    )


def static_matrices(gain: Any) -> tuple[Any, Any, Any, Any]:
    """A, B, C and D of a gain, which has no states."""
    return gain[:0, :0], gain[:0], gain[:, :0], gain
