"""Controllers that make every loop stable, from which the descent can start."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg

from msjax._arrays import to_host
from msjax._linalg import block_diagonal, solve_stack
from msjax.fitting.identify import identify
from msjax.loops.abscissa import abscissa
from msjax.loops.digital import Sampled, measured_of
from msjax.loops.stability import verdict
from msjax.loops.survey import survey_of
from msjax.models.algebra.connection import Feedback, members_of, realized, state_poles
from msjax.models.algebra.delayed import static_matrices, with_pade
from msjax.models.algebra.operations import series, system_of
from msjax.models.algebra.reduction import reduce
from msjax.models.algebra.terms import Term, term_of
from msjax.models.model import Model, response_of
from msjax.models.state_space import StateSpace
from msjax.models.transfer_function import TransferFunction
from msjax.tuning.cases import Case, response_at
from msjax.tuning.descent import Task, basis_of, bound_rows, metric_of
from msjax.tuning.structures import HEADROOM, Gains, Own, Pid, States

# Convention: guesses are made for crossovers that are _RUNG apart in ratio, from 1/_BELOW of the
# plant's slowest feature to _ABOVE times its fastest.
_RUNG, _BELOW, _ABOVE = 2.5, 100.0, 10.0
# Convention: a guess has a phase margin of _LEAD, with its integral action and its filter a factor
# _SPREAD below and above the crossover. These are a textbook's values.
_LEAD, _SPREAD = np.radians(60), 10.0
# Convention: a guess whose S and T stay below _CALM is as good as any, and the fastest is taken.
_CALM = 1.3
# Convention: limits on work. At most _MOST_RESCUES unstable guesses get _RESCUE_ROUNDS rounds each.
_MOST_RESCUES, _RESCUE_ROUNDS = 8, 20
# Derived: Padé's approximation of order 3 has the phase of a delay to 1° up to a lag of 150°, which
# is more than a stable loop has at its crossover.
_PADE_ORDER = 3


def span_of(cases: Sequence[Case]) -> tuple[float, float]:
    """The slowest and the fastest feature of the plants, in rad/s."""
    rates, top = [], np.inf
    for case in cases:
        plant = case.plant
        if isinstance(plant, Sampled):
            top, plant = float(plant.nyquist), plant.plant
            rates.append(top)
        sizes = abs(state_poles(plant))
        rates += [*sizes[sizes > 1e-7 * sizes.max(initial=0)]]
        rates += [
            1 / x
            for part in members_of(plant)
            if part.delay is not None
            for x in np.ravel(part.delay)
            if x > 0
        ]
        if measured := measured_of(plant):
            rates += [*measured.lines[[0, -1]]]
    return min(*rates or [1.0], top), min(max(rates or [1.0]), top)


def starts_of(task: Task, count: int, rng: np.random.Generator) -> tuple[list[np.ndarray], bool]:
    """Up to `count` starts, and whether they are stable. If none is, there is one that is not."""
    low, high = span_of(task.cases)
    top = np.inf if task.cases[0].dt is None else 0.99 * high
    grid = np.geomspace(low / _BELOW / _SPREAD, min(high * _ABOVE * _SPREAD, top), 200)
    rungs = np.exp(np.arange(np.log(min(high * _ABOVE, top)), np.log(low / _BELOW), -np.log(_RUNG)))
    tables, structure = [case.table(grid) for case in task.cases], task.structure

    def peak(x: np.ndarray) -> float:
        found = []
        for table in tables:
            loop = table.plants.response @ response_at(structure, x, table.warped)
            found.append(solve_stack(np.eye(len(loop[0]))[None] + loop, loop))
        T = np.nan_to_num(np.concatenate(found), nan=1e9)
        return max(
            _CALM,
            *(np.linalg.norm(x, 2, axis=(1, 2)).max() for x in (T, np.eye(len(T[0]))[None] - T)),
        )

    def ranked(guesses: Iterator[np.ndarray]) -> list[np.ndarray]:
        found = [np.clip(x, *structure.box()) for x in guesses if np.isfinite(x).all()]
        return found if isinstance(structure, Own) else sorted(found, key=peak)

    def stable_of(guesses: list[np.ndarray]) -> list[np.ndarray]:
        return list(itertools.islice((x for x in guesses if is_stable(task, x)), count))

    guesses = ranked(_guesses(task, rungs, count, rng))
    if (found := stable_of(guesses[:1] if isinstance(structure, Own) else guesses)) and isinstance(
        structure, Own
    ):
        found = stable_of(guesses)
    if found and len(found) == count:
        return found, True
    if found and not isinstance(structure, States):
        return found, True
    plants = [_surrogate(case) for case in task.cases]
    if isinstance(structure, States):
        designed = ranked(_designs(structure, plants[0], rungs, rng))
        found, guesses = (found + stable_of(designed))[:count], designed + guesses
    if not found:
        found = list(itertools.islice(_rescued(task, plants, guesses, tables), count))
    return found or guesses[:1], bool(found)


def is_stable(task: Task, x: np.ndarray) -> bool:
    """Whether every nominal loop is."""
    loops = (case.closed(task.structure.model(x)) for case in task.cases)
    return all(verdict(closed, survey_of(closed)) == 1 for closed in loops)


def _guesses(task: Task, rungs: Any, count: int, rng: np.random.Generator) -> Iterator[Any]:
    """The user's start with changes to it, or integral and PID control for each crossover."""
    structure = task.structure
    if isinstance(structure, Own):
        yield (x := structure.initial)
        yield from x[None] * np.exp(rng.normal(size=(4 * count, len(x))) / 2)
        return
    assert isinstance(structure, Pid | States)
    responses = np.mean([response_of(case.plant, rungs) for case in task.cases], axis=0)
    for rate, G in zip(rungs, np.nan_to_num(responses, posinf=0, neginf=0), strict=True):
        inverses = [_inverse(G)]
        if isinstance(structure, Pid) and structure.diagonal:
            # Each loop is scaled for the others open, or else for the others closed.
            inverses = [np.diag(1 / np.diag(G)), np.diag(np.diag(inverses[0])) / 2]
        for X in inverses:
            K, none = X * np.exp(1j * (_LEAD - np.pi)), 0 * X.real
            for gains in (
                Gains(none, rate * X.real, none, 1 / (rate * _SPREAD)),
                Gains(K.real, K.real * rate / _SPREAD, K.imag / rate, 1 / (rate * _SPREAD)),
            ):
                if isinstance(structure, Pid):
                    yield structure.parameters(gains)
                else:
                    yield _in_states(structure, gains, rate, G, rng)


def _inverse(G: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that does not depend on the units of the inputs."""
    sizes = np.linalg.norm(G, axis=0) + 1e-300
    return np.linalg.pinv(G / sizes[None]) / sizes[:, None]


def _in_states(structure: States, gains: Gains, rate: float, G: Any, rng: Any) -> np.ndarray:
    """A PID in the structure's states, without its derivative if they are too few."""
    (kp, ki, kd, tf), n_y = gains, structure.shape[1]
    system = Term(*static_matrices(kp))
    if kd.any() and structure.moving >= n_y:
        poles = np.diag(np.exp(rng.normal(size=n_y) / 4) / tf)
        system = Term(-poles, poles, -kd @ poles, kp + kd @ poles)
    if not structure.integral and not kp.any():
        # Without integrators, low gain takes the place of slow integral action.
        system = system._replace(D=ki / rate / _SPREAD)
    return _padded(structure, system, ki, rate, G, rng)


def _padded(structure: States, system: Term, ki: Any, rate: float, G: Any, rng: Any) -> np.ndarray:
    """The parameters of a system, with random sections of next to no gain for its other states."""
    n, n_y = structure.moving - len(system.A), structure.shape[1]
    top = max(structure.fastest / HEADROOM, _SPREAD * rate)
    sizes = np.exp(rng.uniform(np.log(min(rate, top / _SPREAD)), np.log(top), n - n // 2))
    blocks = [w * np.array([[0, 1], [-1, -rng.uniform(0.4, 2)]]) for w in sizes[: n // 2]]
    A = block_diagonal([system.A, *blocks, -np.diag(sizes[n // 2 :])])
    B = rng.normal(size=(n, n_y)) * np.repeat(sizes, 2)[:n, None] / structure.units[None]
    C = _inverse(G).real @ (rng.normal(size=(n_y, n)) * structure.units[:, None])
    C = 1e-3 * C * (rate / np.repeat(np.maximum(sizes, rate), 2)[None, :n])
    return structure.parameters(Term(A, np.r_[system.B, B], np.c_[system.C, C], system.D), ki)


def _surrogate(case: Case) -> Term:
    """A state space with about the plant's response, its delays, latency and hold included."""
    plant, late = case.plant, 0.0
    if isinstance(plant, Sampled):
        late, plant = float(plant.latency + plant.hold * plant.dt / 2), plant.plant
    if measured := measured_of(plant):
        with warnings.catch_warnings(action="ignore"):
            plant = identify(
                case.template.plant,
                stable=not measured.unstable_poles,
                rigid_body=measured.rigid_body,
                integrators=measured.integrators,
                progress=False,
            ).model
    if late:
        plant = series(TransferFunction(np.eye(plant.n_inputs)[:, :, None], [1.0], late), plant)
    system = realized(to_host(system_of(plant)))
    system = system.without_lags(system.lags <= 0)
    return Term(*(with_pade(system, _PADE_ORDER, 0.0) if len(system.lags) else system)[:4])


def _designs(structure: States, plant: Term, rungs: np.ndarray, rng: Any) -> Iterator[np.ndarray]:
    """LQG controllers for the plant scaled to each crossover, reduced to the structure's states."""
    (n_u, n_y), model = structure.shape, StateSpace(*plant[:4])
    for rate, G in zip(rungs, np.asarray(model.response(rungs)), strict=True):
        inputs = 1 / (np.linalg.norm(G / structure.units[:, None], axis=0) + 1e-300)
        before = Term(*static_matrices(np.diag(1 / structure.units)))
        if structure.integral:
            before = Term(np.zeros((n_y, n_y)), before.D * rate / _SPREAD, np.eye(n_y), before.D)
        after = Term(*static_matrices(np.diag(inputs)))
        A, B, C, D, _ = before.after(plant).after(after)
        try:
            # The two Riccati equations of the normalised coprime factors.
            X = scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(n_u) + D.T @ D, s=C.T @ D)
            Y = scipy.linalg.solve_continuous_are(
                A.T, C.T, B @ B.T, np.eye(n_y) + D @ D.T, s=B @ D.T
            )
            F = np.linalg.solve(np.eye(n_u) + D.T @ D, B.T @ X + D.T @ C)
            H = np.linalg.solve(np.eye(n_y) + D @ D.T, C @ Y + D @ B.T).T
            K = after.after(Term(A - B @ F - H @ (C - D @ F), H, F, 0 * D.T))
            # K·(1 + r/s) is K(0)·r/s and a rest with the same poles as K.
            slow = np.linalg.solve(K.A, K.B @ before.C @ before.B)
            rest = StateSpace(K.A, K.B @ before.D + slow, K.C)
            small = term_of(reduce(rest, min(structure.moving, len(A))))[0]
        except (np.linalg.LinAlgError, ValueError):
            continue
        yield _padded(structure, small, -K.C @ slow, rate, G, rng)


@jax.jit
def _abscissa(structure: Any, x: Any, plant: Model, smoothing: Any) -> Any:
    def of(x: Any) -> Any:
        controller = system_of(structure.model(x))
        return abscissa(Feedback.around(plant, controller), smoothing)

    return jax.value_and_grad(of)(x)


def _rescued(task: Task, plants: list[Term], guesses: list[Any], tables: list) -> Iterator[Any]:
    """Stable starts from unstable ones, by moving the rightmost poles of the loops to the left."""
    from scipy.optimize import minimize

    structure, models = task.structure, [to_host(StateSpace(*x[:4])) for x in plants]

    def highest(x: np.ndarray, smoothing: float) -> tuple[float, np.ndarray]:
        found = [to_host(_abscissa(structure, x, model, smoothing)) for model in models]
        value, slope = max(found, key=lambda x: np.nan_to_num(x[0], nan=np.inf))
        return float(np.nan_to_num(value, nan=1e300)), np.nan_to_num(slope)

    slowest = span_of(task.cases)[0] / _BELOW
    for x in sorted(guesses, key=lambda x: highest(x, 0.0)[0])[:_MOST_RESCUES]:
        for k in range(_RESCUE_ROUNDS):
            basis = basis_of(metric_of(structure, x, tables), structure.reach(x))
            rate, (rows, room) = (
                max(abs(highest(x, 0.0)[0]), slowest / 2**k),
                bound_rows(structure, x, basis),
            )

            def cost(z: np.ndarray, x: Any = x, basis: Any = basis, rate: float = rate) -> tuple:
                value, slope = highest(x + basis @ z, rate / 4)
                return value / rate, slope @ basis / rate

            z = minimize(
                cost,
                np.zeros(len(x)),
                jac=True,
                method="SLSQP",
                bounds=[(-1, 1)] * len(x),
                constraints={
                    "type": "ineq",
                    "fun": lambda z, A=rows, b=room: A @ z + b,
                    "jac": lambda _, A=rows: A,
                },
                options={"maxiter": 30},
            ).x
            x = np.clip(x + basis @ np.nan_to_num(z), *structure.box())
            if is_stable(task, x):
                yield x
                break
