"""Multisines that make a model, or a function of it, as certain as the rig's limits allow."""

import warnings

import numpy as np

from msjax._arrays import count, is_traced, scalar
from msjax._types import ArrayLike, KeyLike, Optimizer, ParameterSelection
from msjax.design.criteria import (
    Case,
    Criterion,
    Goal,
    case_of,
    plausible,
    require_useful,
    slopes_of_goal,
    unknowns,
)
from msjax.design.information import information_about, on_first_bins
from msjax.design.limits import Limits
from msjax.design.line_separation import Spacing
from msjax.design.plan import Plan, scaled
from msjax.design.rig import Excite
from msjax.frf.information import design_of
from msjax.frf.noise.spectrum import Noise
from msjax.loops.loop import Loop
from msjax.models.algebra.operations import System
from msjax.signals.multisine import Multisine, host_omega

# A limit on a peak is one on the RMS, at the crest factor that the phases reach. That is first
# taken as _FIRST_CREST, and then from the last of _CREST_ROUNDS designs. The best of those is kept.
# Convention: one sine has 1.41, and many lines with good phases about as much.
_FIRST_CREST, _CREST_ROUNDS = 1.5, 2


def optimize_multisine(
    model: System | Loop,
    u: Multisine,
    dt: float,
    n_samples: int,
    noise_cov: Noise,
    *,
    criterion: Criterion = "D",
    fixed: ParameterSelection | None = None,
    rms: ArrayLike | None = None,
    floor: float = 0.01,
    frequencies: str = "fixed",
    band: tuple[float, float] | None = None,
    t0: float = 0.0,
    optimizer: Optimizer | None = None,
    steps: int = 1000,
    goal: Goal | None = None,
    peak: ArrayLike | None = None,
    output_rms: ArrayLike | None = None,
    output_peak: ArrayLike | None = None,
    excite: Excite = "reference",
    n_models: int = 8,
    key: KeyLike = 0,
) -> Multisine:
    """Share the power among the lines so that a model, or a function of it, is known best.

    It minimises a criterion of the inverse of `fisher_information`, within the rig's limits. One
    gain for each line and input applies to all experiments, so independent or orthogonal inputs
    stay so. The phases are kept, unless a peak is limited.

    With fixed lines on whole periods, orthogonal or zippered inputs, and "A", "D" or a goal, the
    problem is convex and this finds its optimum. Otherwise it descends by gradient.

    This is a workflow: it needs concrete values.

    Args:
        model: The system, as far as it is known: a model, a fit, or a `Loop` around either.
        u: The multisine to start from.
        dt: The sampling period in seconds.
        n_samples: The number of samples in each experiment.
        noise_cov: The covariance Σ of the white output noise, in squared output units: one number,
            (n_y,) or (n_y, n_y). Or a `NoiseSpectrum`.
        criterion: What to minimise of the covariance of `model.theta`: "A" for its trace, "D" for
            its determinant, "E" for its largest eigenvalue, or a JAX function from it to one
            number.
        fixed: The parameters that are known, as for `fit`. By default those that a fit kept fixed.
        rms: The RMS that each of the plant's inputs may have, over all experiments and with its
            offset: one number or (n_u,). Without `peak` the default is what `u` gives them.
        floor: Each of an input's n lines keeps at least `floor` / n of that input's power.
        frequencies: "fixed"; "free" to move the lines too, keeping them a DFT bin apart and
            neglecting leakage; or "bins" to then round them to whole periods.
        band: (lowest, highest) in rad/s, for lines that move.
        t0: The time of the first sample in seconds.
        optimizer: An optax optimiser, which sees the logarithms of the shares. By default Adam
            (Kingma and Ba, 2015).
        steps: The most steps of the optimiser.
        goal: In place of `criterion`, a JAX function of the model as for `propagate`, such as a
            damping ratio or a margin. The sum of its values' variances is minimised.
        peak: The peak that each of the plant's inputs may have, between the samples too: one
            number or (n_u,).
        output_rms: The RMS that each output may have: one number or (n_y,). No limit counts noise.
        output_peak: The peak that each output may have in steady state: one number or (n_y,).
        excite: In a loop, whether the multisine is the "reference" or is added to the plant's
            "input".
        n_models: For a fit, the criterion is the mean over its model and drawn ones, this many in
            all. The limits hold for each.
        key: A JAX key or an integer seed for the draws.

    Returns:
        The optimised multisine.

    Raises:
        ValueError: If the criterion needs parameters that the experiment leaves undetermined,
            `band` is given for fixed lines, or nothing limits an input.

    Examples:
        >>> plant = ms.TransferFunction([4], [1, 0.4, 4])
        >>> u = ms.design_multisine([1.0, 2.0, 3.0, 4.0])
        >>> best = ms.optimize_multisine(plant, u, 0.1, 200, noise_cov=0.01)
        >>> print(best.omega[best.amplitude.argmax()])  # The resonance gets the most power.
        2.0
    """
    if is_traced(model, u, dt, noise_cov, rms, peak, output_rms, output_peak):
        raise ValueError("optimize_multisine needs concrete values: trace fisher_information")
    if frequencies not in ("fixed", "free", "bins"):
        raise ValueError(f'frequencies must be "fixed", "free" or "bins", but is {frequencies!r}')
    if band is not None and frequencies == "fixed":
        raise ValueError('band limits lines that move: pass frequencies="free" or "bins"')
    if not 0 < scalar(floor, "floor") <= 1:
        raise ValueError(f"floor must be above 0 and at most 1, but is {floor:g}")
    if not callable(criterion) and criterion not in ("A", "D", "E"):
        raise ValueError(f'criterion must be "A", "D", "E" or a function, but is {criterion!r}')
    if goal is not None and criterion != "D":
        raise ValueError("give criterion or goal, not both")
    dt, n_samples = scalar(dt, "dt", positive=True), count(n_samples, "n_samples")
    rig, free = unknowns(model, excite, fixed)
    rig.checked(u, dt)
    limits = Limits.of(rig, u, rms=rms, peak=peak, output_rms=output_rms, output_peak=output_peak)
    if frequencies == "free" and np.isfinite(limits.peak).any():
        raise ValueError('a peak needs lines with a common period: pass frequencies="bins"')
    design, cases = design_of(u, dt, n_samples, t0), list[Case]()
    slopes = None if goal is None else slopes_of_goal(goal)
    for one in plausible(model, rig, n_models, key):
        information = information_about(one, free, design, noise_cov, dt)
        case = case_of(one, free, information, criterion if slopes is None else slopes(one.model))
        cases += filter(None, [case if cases else require_useful(case)])
    plan = Plan(
        cases, tuple(free.tolist()), noise_cov, dt, limits, floor, optimizer, count(steps, "steps")
    )
    crest, settled = np.full(len(limits.peak), _FIRST_CREST), True
    if frequencies != "fixed":
        omega, dc = np.asarray(host_omega(u)), u.offset is not None
        spacing = Spacing.of(omega, dc, dt, n_samples, band, whole=frequencies == "bins")
        moved, gaps, settled = plan.descended(u, on_first_bins(u), crest, spacing)
        if frequencies == "free":
            return _finished(moved, limits.kept(moved, [x.rig for x in cases])[1], settled)
        # The powers are found again for the rounded lines, from those of `u`, since a line that had
        # lost its power may be needed after rounding.
        u = scaled(u, 1.0, spacing.rounded(gaps))
        design = design_of(u, dt, n_samples, t0)
    convex = optimizer is None and (goal is not None or criterion in ("A", "D"))
    solve, found = plan.solver(u, design, convex), []
    for _ in range(_CREST_ROUNDS if np.isfinite(limits.peak).any() else 1):
        shaped, value, done = solve(crest)
        shaped, gain, crest = limits.kept(shaped, [x.rig for x in cases])
        found.append((value / gain**2, gain, shaped, done))
    _, gain, best, done = min(found, key=lambda x: x[0])
    return _finished(best, gain, settled and done)


def _finished(u: Multisine, gain: float, settled: bool) -> Multisine:
    if not settled:
        warnings.warn(
            "the design had not settled: allow more steps, or change the optimiser", stacklevel=3
        )
    return scaled(u, gain)
