"""Checkpoints of a known trial, summaries of known runs, and models with known poles.

A verdict is True if the result is right, or the number of seeds for which it is. The constants that
affect only speed change no case, so name the others:

    python -m experiments.thresholds studies repetition RECENT REACH RATIO PADE WHOLE COEFFICIENT
"""

import functools
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.signal

import msjax as ms
from msjax.models.algebra.pade import pade_element
from msjax.studies.checkpoints import checkpoint

FOLDERS = ("studies", "models")


@jax.jit
def _estimate(key, tol, scale, changed, ceiling, broken):
    x, branch = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
    x = jnp.minimum(scale * x, ceiling) * jnp.where(branch < changed, 0.9, 1)
    x += jax.lax.while_loop(lambda error: error > tol, lambda error: error / 2, 1 + branch)
    return jnp.where(branch > 1 - broken, jnp.nan, x)


def trial(tol=1e-6, scale=1.0, changed=0.0, ceiling=9.0, broken=0.0):
    """An estimate with a scatter of 1, from an iteration that stops within `tol` of its limit.

    It is 10 % smaller in the share `changed` of the runs, and fails in the share `broken`.
    """
    return lambda key: _estimate(key, tol, scale, changed, ceiling, broken)


def resumes(new, n_runs=4000, seed=0, old=None, release="this one", summary=False):
    """Whether a study of the trial `new` accepts the checkpoint of the trial `old`."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"checkpoint": Path(folder, "study.npz"), "summary": summary, "batch_size": 64}
        with mock.patch.object(checkpoint, "_software", lambda: release):
            ms.monte_carlo(old or trial(), seed, n_runs, **options)
        try:
            with mock.patch.object(checkpoint, "_software", lambda: "this one"):
                ms.monte_carlo(new, seed, n_runs, **options)
        except ValueError as error:
            if "another study" not in str(error):
                raise
            return False
    return True


def looser_solver_resumes(tol):
    return resumes(trial(tol=tol))


def other_noise_is_refused(scale):
    return not resumes(trial(scale=scale))


def rare_change_is_refused(share, n_runs, summary):
    return sum(not resumes(trial(changed=share), n_runs, k, summary=summary) for k in range(6))


def clipped_tail_is_refused():
    return not resumes(trial(ceiling=3.2))


def fewer_failures_are_refused():
    return sum(not resumes(trial(broken=1.5e-3), seed=k, old=trial(broken=2e-3)) for k in range(6))


def release_is_judged(share):
    """Another release may change 1 % of the runs, but not 4 %."""
    found = (resumes(trial(changed=share), seed=k, release="older") for k in range(6))
    return sum(x == (share <= 0.01) for x in found)


def quantiles_are_right(power):
    """For Cauchy's law to a power, whether they are within 1 % of hypot(s, x − median)."""

    def draw(key):
        x = jax.random.cauchy(key)
        return jnp.sign(x) * jnp.abs(x) ** power

    runs, summary = (ms.monte_carlo(draw, 0, 100_000, summary=x) for x in (False, True))
    q = np.r_[0.25, 0.5, 0.75, 2e-5, 1 - 2e-5, 1e-4, 1 - 1e-4, np.linspace(0.001, 0.999, 50)]
    true = np.quantile(runs, q)
    unit = np.hypot((true[2] - true[0]) / 2, true - true[1])
    return bool((np.abs(summary.quantile(q) - true) < 0.01 * unit).all())


def real_poles_turn_complex(ratio):
    """A fit starts from two real poles in this ratio, where the plant has a complex pair."""

    def plant(den):
        modes = ([[0, w], [-w, -0.1 * w]] for w in (10, 30))
        A = scipy.linalg.block_diag([[0, 1], [-den[1], -den[0]]], *modes)
        return ms.StateSpace(A, [0, 1, 0, 10, 0, 30], [1, 0, 1, 0, 1, 0])

    omega = np.geomspace(0.1, 60, 60)
    frf = ms.FRF.from_response(omega, plant([1.0, 1.0]).response(omega), 0.01)
    return bool(ms.fit(frf, plant([ratio**0.5 + ratio**-0.5, 1.0])).cost < 1)


def damping_is_right(zeta):
    omega = np.geomspace(0.3, 3, 60)
    frf = ms.FRF.from_response(omega, 1 / (1 - omega**2 + 2j * zeta * omega), 1e-9)
    pole = np.linalg.eigvals(ms.identify(frf, 2, progress=False).model.to_state_space().A)[0]
    return bool(abs(-pole.real / zeta - 1) < 0.01)


def pade_poles_are_right(order):
    """To 10⁻⁶. They are twice the poles of Bessel's filter."""
    true = 2 * scipy.signal.besselap(order, norm="delay")[1]
    found = np.linalg.eigvals(pade_element(order)[0])
    return bool(np.abs(found[:, None] / true - 1).min(axis=0).max() < 1e-6)


def delay_states_are_right(samples, dt):
    system = ms.discretize(ms.TransferFunction([1], [1, 1], delay=samples * dt), dt)
    return bool(len(system.A) == 1 + np.ceil(samples))


def cases():
    rare = ((0.02, 200, False), (5e-3, 4000, False), (1e-3, 40_000, False), (0.01, 2**14, True))
    calls = [
        *((looser_solver_resumes, tol) for tol in (1e-4, 1e-3, 2e-3)),
        *((other_noise_is_refused, scale) for scale in (1.004, 1.01, 1.1)),
        *((rare_change_is_refused, *x) for x in rare),
        (clipped_tail_is_refused,),
        (fewer_failures_are_refused,),
        *((release_is_judged, share) for share in (0.01, 0.04)),
        *((quantiles_are_right, power) for power in (1.0, 2.0)),
        *((real_poles_turn_complex, ratio) for ratio in (1.0, 1.5, 3.0, 6.0, 20.0)),
        *((damping_is_right, zeta) for zeta in (1e-3, 1e-6, 1e-7)),
        *((pade_poles_are_right, order) for order in (4, 12, 16, 20, 24, 32)),
        *((delay_states_are_right, n, dt) for n in (3, 3 + 1e-6, 291) for dt in (0.1, 7e-4)),
    ]
    return {f"{f.__name__}{tuple(args)}": functools.partial(f, *args) for f, *args in calls}
