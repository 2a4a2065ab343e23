"""What a controller does while its commands are at their limits."""

import warnings
from typing import Any

import jax
import numpy as np
import scipy.linalg

from msjax.io.firmware.sections import angles_of, response_in_z
from msjax.loops.loop import Loop, with_controller
from msjax.models.sampled.system import DiscreteSystem

# Convention: the factors by which a command may exceed its limit, at which a loop is checked.
_EXCESSES = (2, 5, 20, 100)


@np.errstate(invalid="ignore")
def anti_windup(system: Any) -> np.ndarray:
    """The gain W of a Kalman filter that estimates the state from the commands that were applied.

    The errors are its process noise. Alone they would give W = B·D⁻¹, the conditioning of Hanus et
    al. (1987), which moves the poles onto the zeros. A little noise on the commands, of the size of
    the controller's least gain, keeps the poles away from zeros on the unit circle.
    """
    (A, B, C, D, _), angles = system, angles_of(system)
    gains = abs(response_in_z(A - np.eye(len(A)), system, angles[angles < np.pi / 4]))
    if not B.any() or not C.any():
        return 0 * C.T
    # Each error counts in units in which its column has the size 1, and likewise each command.
    columns = np.exp(np.log(np.linalg.norm(gains, axis=1) + 1e-100).mean(axis=0))
    sizes = np.linalg.norm(gains / columns[None, None], axis=2)
    rows = np.maximum(sizes.min(axis=0), 1e-3 * np.median(sizes, axis=0))
    rows = np.where(rows > 0, rows, 1)[:, None]
    B, C, D = B / columns[None], C / rows, D / columns[None] / rows
    noise = D @ D.T + np.eye(len(D)) / 4
    try:
        P = scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T, noise, s=B @ D.T)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "the controller has an integrator or an unstable state that its commands do not show, "
            "so nothing can keep that from winding up: build it with block, or reduce it"
        ) from None
    return np.linalg.solve(C @ P @ C.T + noise, C @ P @ A.T + D @ B.T).T / rows.T


def lost_at_limits(system: Any, W: np.ndarray, limited: np.ndarray, loops: tuple[Loop, ...]) -> str:
    """A warning if a loop is unstable with the describing function of a limit, a gain below 1.

    The `limited` commands are cut all together, and each alone.
    """
    (A, B, C, D, dt), alone = system, np.eye(len(limited), dtype=bool)[limited]
    for excess in _EXCESSES if limited.any() else ():
        for cut in np.unique(np.r_[limited[None], alone], axis=0):
            lost = np.diag(cut * (1 - 1 / excess))
            weaker = DiscreteSystem(
                A - W @ lost @ C, B - W @ lost @ D, C - lost @ C, D - lost @ D, dt
            )
            with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
                if all(with_controller(x, weaker).stable for x in loops):
                    continue
            which = "the commands ask" if cut.sum() > 1 else f"command {cut.argmax()} asks"
            return (
                f"Once {which} for {excess} times the limit, the loop can oscillate, stick or run "
                "away. Keep steps small enough for that, or tune with a lower limit on KS."
            )
    return ""
