"""What a planned experiment will give, and how long it must last."""

import math
from typing import Any

import jax
import numpy as np

from msjax._arrays import is_traced, numeric, scalar, to_device, to_host
from msjax._types import ArrayLike, KeyLike, ParameterSelection, Scalar
from msjax.design.criteria import Goal, case_of, plausible, require_useful, slopes_of_goal, unknowns
from msjax.design.information import information_about, on_first_bins
from msjax.design.rig import Excite
from msjax.fitting.errors.spread import spread_of
from msjax.fitting.result.fit import Fit, with_route
from msjax.fitting.result.route import Route
from msjax.fitting.solve.status import Status
from msjax.frf.information import design_of
from msjax.frf.noise.level import NoiseLevel
from msjax.frf.noise.spectrum import Noise
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.signals.grid import common_period
from msjax.signals.multisine import Multisine, host_omega

# Convention: a limit on work. Lines that repeat only after more samples count as not repeating.
_LONGEST_PERIOD = 2**22


def expected_fit(
    model: System | Loop,
    u: Multisine,
    dt: Scalar,
    n_samples: int,
    noise_cov: Noise,
    *,
    fixed: ParameterSelection | None = None,
    excite: Excite = "reference",
) -> Fit:
    """Predict the fit that an experiment will give, with the Cramér-Rao bound as its covariance.

    The result works wherever a fit does, so `modes`, `propagate` and `response_std` give the
    standard errors to expect. Redundant parameters, as in a state space, do no harm.

    This is a kernel: it works under `jit`, `vmap` and `grad`.

    Args:
        model: The system: a model, a fit, or a `Loop` around either.
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The output noise, in squared output units: one number, (n_y,), (n_y, n_y) or a
            `NoiseSpectrum`.
        fixed: The parameters that are known, as for `fit`. By default those that a fit kept fixed.
        excite: In a loop, whether the multisine is the "reference" or is added to the plant's
            "input".

    Returns:
        A fit that has the model itself, and no cost.

    Raises:
        ValueError: As for `fisher_information`.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> print(ms.expected_fit(plant, u, 0.1, 200, 0.01).modes().damping_std.round(4))
        [0.001]
    """
    rig, free = unknowns(model, excite, fixed)
    rig.checked(u, dt)
    spread = spread_of(information_about(rig, free, design_of(u, dt, n_samples), noise_cov, dt))
    whole = np.eye(len(rig.model.parameter_names), dtype=spread.covariance.dtype)[:, free]
    ending: Any = np.zeros(()), np.int32(Status.CONVERGED), np.int32(0), np.int32(0)
    cost, status, steps, dof = ending
    spread, n_y = spread._replace(directions=whole).dense(), rig.model.n_outputs
    found = Fit(rig.model, cost, status, steps, dof, None, spread, NoiseLevel(), n_y, False)
    return to_device(with_route(found, Route("planned", "no data have been fitted")))


def required_samples(
    model: System | Loop,
    u: Multisine,
    dt: float,
    noise_cov: Noise,
    goal: Goal,
    std: ArrayLike,
    *,
    fixed: ParameterSelection | None = None,
    excite: Excite = "reference",
    n_models: int = 8,
    key: KeyLike = 0,
) -> int:
    """Find how long an experiment must last for a function of the model to be known well enough.

    It counts the samples in steady state, so add those of any transient. A standard error falls
    with the root of the length only as long as noise causes it, and not distortion.

    This is a workflow: it needs concrete values.

    Args:
        model: The system: a model, a fit, or a `Loop` around either.
        u: The multisine that is to be applied.
        dt: The sampling period in seconds.
        noise_cov: The output noise, in squared output units: one number, (n_y,), (n_y, n_y) or a
            `NoiseSpectrum`.
        goal: A JAX function from the model to real numbers, as for `propagate`.
        std: The largest standard error that each of them may have: one number, or one for each.
        fixed: The parameters that are known, as for `expected_fit`.
        excite: In a loop, whether the multisine is the "reference" or is added to the plant's
            "input".
        n_models: For a fit, the length suffices for its model, and on average for this many
            plausible ones.
        key: A JAX key or an integer seed for the draws.

    Returns:
        The samples in each experiment: whole periods, or else enough to tell the lines apart.

    Raises:
        ValueError: If the experiment cannot determine the goal, or `std` does not match it.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> ms.required_samples(plant, u, np.pi / 50, 0.01, lambda m: m.dc_gain(), 0.002)
        4200
    """
    if is_traced(model, u, dt, noise_cov, std):
        raise ValueError("required_samples needs concrete values: trace expected_fit")
    (rig, free), dt = unknowns(model, excite, fixed), scalar(dt, "dt", positive=True)
    rig.checked(u, dt)
    design, slopes, variances = on_first_bins(u), slopes_of_goal(goal), []
    for k, one in enumerate(plausible(model, rig, n_models, key)):
        information, rows = information_about(one, free, design, noise_cov, dt), slopes(one.model)
        case = case_of(one, free, information, rows)
        if (case := case if k else require_useful(case)) is not None:
            variances.append(((rows[:, free] @ case.axes) ** 2).sum(axis=1))
    leaves = [numeric(x, "std").ravel() for x in jax.tree.leaves(std)]
    wanted = np.concatenate(leaves)
    if len(wanted) not in (1, len(variances[0])) or not (wanted > 0).all():
        raise ValueError(f"std must be positive: one number, or {len(variances[0])} of them")
    n = (
        design.sampling.n_samples
        * (np.maximum(variances[0], np.mean(variances, axis=0)) / wanted**2).max()
    )
    cycles = to_host(host_omega(u)) * dt / (2 * np.pi)
    if (period := common_period(cycles, _LONGEST_PERIOD)) is not None:
        return int(period * math.ceil(n / period))
    aliases = np.sort(np.r_[0, abs(cycles - cycles.round()), 0.5])
    return math.ceil(max(n, 1 / max(np.diff(aliases).min(), 1 / _LONGEST_PERIOD)))
