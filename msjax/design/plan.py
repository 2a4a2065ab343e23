"""A design problem in the powers of its lines, posed for one solver or the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from msjax._arrays import is_traced, namespace, to_device, to_host
from msjax._linalg import adjoint, diagonal
from msjax._pytree import replace
from msjax._types import Optimizer
from msjax.design.convex import Linear, best_powers
from msjax.design.criteria import Case
from msjax.design.descent import minimize
from msjax.design.information import information_of, slopes_at
from msjax.design.limits import Limits, mean_squares
from msjax.design.line_separation import Spacing
from msjax.design.rig import whitener
from msjax.frf.information import Design
from msjax.frf.noise.spectrum import Noise
from msjax.signals.multisine import Multisine, host_omega, phasors

# Convention: a limit on memory. More than _MOST_DOUBLES derivatives are kept in single precision.
_MOST_DOUBLES = 2**22
# Convention: inputs count as orthogonal up to this correlation, as phases in float32 leave it.
_ORTHOGONAL = 1e-4


@dataclass(frozen=True)
class Plan:
    """The criterion for each plausible model, and all that bounds the search."""

    cases: Sequence[Case]
    free: tuple[int, ...]
    noise: Noise
    dt: float
    limits: Limits
    floor: float
    optimizer: Optimizer | None
    steps: int

    def solver(
        self, u: Multisine, design: Design, convex: bool
    ) -> Callable[[np.ndarray], tuple[Multisine, float, bool]]:
        """From crest factors to `u` with the best powers, its criterion, and whether it settled."""
        power, right = _powers(u), to_host(design.right)
        gram = right @ adjoint(right)
        size, owned = diagonal(gram).real, power > 0
        cross = abs(gram) * (1 - np.eye(size.shape[1]))[None]
        apart = (cross <= _ORTHOGONAL * (size[:, None] * size[..., None]) ** 0.5).all()
        if not (convex and apart and design.coupling is None):
            return lambda crest: self.descended(u, design, crest, None)
        owner = np.unique(np.nonzero(owned)[1], return_inverse=True)[1]
        sizes = (size / np.where(owned, power, 1)) ** 0.5
        cases = [Linear(self._rows(x, design, sizes, owned), x.weights, owner) for x in self.cases]

        def solved(crest: np.ndarray) -> tuple[Multisine, float, bool]:
            prices = to_host(self._prices(design.omega, crest, owned))[:, owned]
            gains, (best, settled) = 0 * power, best_powers(cases, prices, self.floor, self.steps)
            gains[owned] = (best / power[owned]) ** 0.5
            value = np.mean([x(best, np.zeros(owner.max() + 1))[0] for x in cases])
            return scaled(u, gains), float(value), settled

        return solved

    def descended(
        self, u: Multisine, design: Design, crest: np.ndarray, spacing: Spacing | None
    ) -> tuple[Multisine, Any, bool]:
        """As from `solver`. If the lines move, their gaps take the place of the criterion."""
        power, dc = _powers(u), int(u.offset is not None)
        # An input gets power only at the lines that it already excites, so zippering is kept.
        owned, power = power > 0, np.where(power > 0, power, 1)
        first = to_host(self._prices(design.omega, crest, owned)) * owned[None]
        # If each limit is on one input alone, every input takes all that it may.
        apart = (first.any(axis=1).sum(axis=1) <= 1).all()

        def gains(x: dict[str, Array], prices: Array) -> Array:
            shares = jax.nn.softmax(x["shares"], axis=0, where=owned)
            shares = self.floor / owned.sum(axis=0)[None] + (1 - self.floor) * shares
            used = (prices * (shares * owned)[None]).sum(axis=1)
            levels = jnp.exp(x["levels"] * (not apart)) / used.max(axis=0)
            levels = levels / (used * levels[None]).sum(axis=1).max()
            return jnp.sqrt(shares * levels[None] / power)

        def at(omega: Array) -> tuple[list[Any], Array]:
            each = []
            for case in self.cases:
                slopes = slopes_at(case.rig.model, omega, self.free)
                slopes = jnp.tensordot(case.axes, slopes, (0, 0), precision="highest")
                drive, response = case.rig.drive(omega), case.rig.model.response(omega)
                if drive is not None:
                    slopes = jnp.einsum("klyu,luc->klyc", slopes, drive, precision="highest")
                noise = whitener(replace(design, omega=omega), self.noise, response, None, self.dt)
                each.append((slopes, noise))
            return each, self._prices(omega, crest, owned)

        def lines(x: dict[str, Array]) -> Any:
            return design.omega if spacing is None else jnp.pad(spacing.omega(x["gaps"]), (dc, 0))

        def value(x: dict[str, Array], data: Any) -> Array:
            each, prices = at(lines(x)) if data is None else data
            # A gain on an input scales the information as the same gain on the response would.
            scale = gains(x, prices)[None, :, None, :]
            pairs = zip(self.cases, each, strict=True)
            return jnp.stack([c.loss(information_of(s * scale, w)) for c, (s, w) in pairs]).mean()

        start = {"shares": np.log(power), "levels": np.zeros(power.shape[1])}
        start |= {} if spacing is None else {"gaps": spacing.start}
        data = to_device(at(design.omega)) if spacing is None else None
        best, settled = minimize(value, start, data, self.optimizer, self.steps)
        omega = to_host(lines(best))
        found = np.asarray(gains(best, self._prices(omega, crest, owned)))
        if spacing is None:
            return scaled(u, found), float(value(best, data)), settled
        return scaled(u, found, omega[dc:]), best["gaps"], settled

    def _prices(self, omega: Any, crest: np.ndarray, owned: np.ndarray) -> Any:
        each = [self.limits.prices(x.rig.signals(omega), crest) for x in self.cases]
        found = namespace(each).concatenate(each)
        if not is_traced(found) and not (found.any(axis=0) | ~owned).all():
            raise ValueError("nothing limits the power of an input: give rms or peak")
        return found

    def _rows(self, case: Case, design: Design, sizes: np.ndarray, owned: np.ndarray) -> np.ndarray:
        """(powers, 2·n_y, rank): the whitened derivatives for a unit of each power."""
        rig, omega = case.rig, design.omega
        slopes, drive = np.asarray(slopes_at(rig.model, omega, self.free)), rig.drive(omega)
        left = to_host(whitener(design, self.noise, rig.model.response(omega), None, self.dt).left)
        slopes = np.moveaxis(slopes, 0, -1)
        if drive is not None:
            slopes = np.einsum("lyuk,luc->lyck", slopes, to_host(drive), optimize=True)
        white = (left @ slopes.reshape(*slopes.shape[:2], -1)).reshape(slopes.shape)
        white = white.swapaxes(1, 2)[owned] * sizes[owned, None, None]
        rows = np.concatenate([white.real, white.imag], axis=1)
        rows = (rows.reshape(-1, rows.shape[2]) @ case.axes).reshape(*rows.shape[:2], -1)
        return rows.astype(np.float32) if rows.size > _MOST_DOUBLES else rows


def scaled(u: Multisine, gains: Any, omega: np.ndarray | None = None) -> Multisine:
    """`u` with one gain or with gains (lines, n_u), and at other frequencies if they are given."""
    omega, gains = np.asarray(host_omega(u) if omega is None else omega), np.atleast_2d(gains)
    offset = None if u.offset is None else np.asarray(u.offset) * gains[:1]
    amplitude = np.asarray(u.amplitude) * gains[None, -len(omega) :]
    return Multisine(omega.tolist(), *to_device((amplitude, u.phase, offset)))


def _powers(u: Multisine) -> np.ndarray:
    return mean_squares(phasors(to_host(u)), u)
