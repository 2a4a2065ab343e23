"""What the rig allows: limits on the RMS and the peak of its inputs and outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msjax._arrays import namespace, numeric, to_host
from msjax._types import ArrayLike
from msjax.design.rig import Rig
from msjax.signals.crest import peaks_through, with_low_peaks
from msjax.signals.multisine import Multisine, lines, phasors


class Limits(NamedTuple):
    """Each is (n_u + n_y,), for the plant's inputs and then its outputs, and may be infinite."""

    rms: np.ndarray
    peak: np.ndarray

    @staticmethod
    def of(rig: Rig, u: Multisine, **given: ArrayLike | None) -> "Limits":
        """Without `rms` or `peak`, the inputs keep the RMS that `u` gives them."""
        (n_y, n_u), found = rig.model._shape(), {}
        for name, value in given.items():
            n = n_y if name.startswith("output") else n_u
            values = numeric(np.inf if value is None else value, name, finite=False)
            if values.shape not in [(), (1,), (n,)] or not (values > 0).all():
                raise ValueError(f"{name} must be one number or {n} of them, all positive")
            found[name] = np.broadcast_to(values, n)
        if given["rms"] is None and given["peak"] is None:
            found["rms"] = rms_through(u, seen_by(rig, u))[:n_u]
        return Limits(*(np.r_[found[x], found[f"output_{x}"]] for x in ("rms", "peak")))

    def prices(self, seen: Any, crest: np.ndarray) -> Any:
        """(limits, lines, channels): how much of each limit a unit of power takes."""
        allowed = np.minimum(self.rms, self.peak / crest)
        rows = np.flatnonzero(np.isfinite(allowed))
        squares = (seen.real**2 + seen.imag**2).swapaxes(0, 1)[rows]
        return squares / namespace(seen).asarray(allowed[rows, None, None] ** 2)

    def kept(self, u: Multisine, rigs: Sequence[Rig]) -> tuple[Multisine, float, np.ndarray]:
        """The multisine with low peaks, the gain that it allows, and its crest factors."""
        seen, peaked = [seen_by(rig, u) for rig in rigs], np.isfinite(self.peak)
        crest, used = np.ones(len(peaked)), 0.0
        if peaked.any():
            scaled = [(x / self.peak[None, :, None])[:, peaked] for x in seen]
            u = with_low_peaks(u, scaled[0])
            peaks = np.max([peaks_through(u, x) for x in scaled], axis=0)
            size = rms_through(u, scaled[0])
            crest[peaked], used = np.maximum(peaks / np.where(size > 0, size, 1), 1), peaks.max()
        return u, 1 / max(used, *((rms_through(u, x) / self.rms).max() for x in seen)), crest


def seen_by(rig: Rig, u: Multisine) -> np.ndarray:
    return to_host(rig.signals(to_host(lines(u))))


def mean_squares(values: np.ndarray, u: Multisine) -> np.ndarray:
    """(lines, channels) over all experiments, from phasors (lines, channels, m)."""
    power = (abs(values) ** 2).mean(axis=2)
    power[int(u.offset is not None) :] /= 2
    return power


def rms_through(u: Multisine, seen: np.ndarray) -> np.ndarray:
    return mean_squares(seen @ phasors(to_host(u)), u).sum(axis=0) ** 0.5
