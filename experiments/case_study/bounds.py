"""`fig_bound`: empirical against theoretical 90 % bounds in case 3."""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms

DT, VARIANCE, DELTA, BETA = np.pi / 10, 0.25, 0.1, 0.8


class Row(NamedTuple):
    """The results at one record length."""

    frf_bound: float
    frf_quantile: float
    parameter_bound: float
    parameter_quantile: float  # among the runs that meet the Jacobian condition
    mean_square_bound: float
    mean_square: float
    share_in_condition: float
    share_in_ball: float
    failures: int


def experiment():
    """The true system and the input."""
    return ms.MatrixFraction([1], [2]), ms.Multisine([2.0], 1, -np.pi / 2, offset=0.5)


def stacked_error(model, plant, omega):
    """The Frobenius norm of the error in the stacked FRF, where all lines but DC count twice."""
    squares = (jnp.abs(model.response(omega) - plant.response(omega)) ** 2).sum(axis=(1, 2))
    return jnp.sqrt((jnp.where(omega > 0, 2, 1) * squares).sum())


# Apart from the simulation, so that it compiles once for all record lengths.
@jax.jit
@jax.vmap
def _errors(frf):
    plant, u = experiment()
    model = ms.instrumental_variable(frf, 1, 0, max_steps=2000, tol=1e-15)
    return (
        stacked_error(model, plant, frf.omega),
        jnp.linalg.norm(model.theta - plant.theta),
        ms.jacobian_condition(plant, model, u, BETA),
    )


def measure(key, n):
    """The FRF from one simulated record."""
    plant, u = experiment()
    y = ms.simulate(plant, u, DT, n, t0=DT, noise_cov=VARIANCE, key=key)
    return ms.estimate_frf(u, y, DT, t0=DT, noise_cov=VARIANCE)


def compare(sizes, runs, radius=np.nan):
    """Simulate and estimate, and give a row for each record length."""
    frfs = ms.monte_carlo(measure, 0, runs, over={"n": sizes})
    return [_row(int(n), jax.tree.map(itemgetter(i), frfs), radius) for i, n in enumerate(sizes)]


def _row(n, frfs, radius):
    """A run that fails counts as an infinite error."""
    plant, u = experiment()
    frf_error, distance, met = map(np.asarray, _errors(frfs))
    failed = np.isnan(frf_error)
    frf_error = np.where(failed, np.inf, frf_error)
    return Row(
        float(ms.frf_error_bound(u, DT, n, VARIANCE, DELTA)),
        np.quantile(frf_error, 1 - DELTA, method="higher"),
        float(ms.parameter_error_bound(plant, u, DT, n, VARIANCE, DELTA, BETA)),
        np.quantile(distance[met], 1 - DELTA, method="higher"),
        float(ms.mean_square_error_bound(u, DT, n, VARIANCE)),
        np.mean(frf_error**2),
        met.mean(),
        np.mean(distance < radius),
        failed.sum(),
    )


def report(figure, runs=2000):
    sizes, radius = np.arange(20, 301, 10), ms.lipschitz_radius(*experiment(), BETA)
    rows = Row(*np.array(compare(sizes, runs, radius)).T)
    pairs = {"FRF": rows[0:2], "parameters": rows[2:4], "mean square": rows[4:6]}
    *panels, shares = figure.subplots(1, 3)
    for axes, name in zip(panels, pairs, strict=False):
        axes.plot(sizes, pairs[name][0], label="theoretical")
        axes.plot(sizes, pairs[name][1], ".", label="empirical")
        axes.set(xlabel="N", ylim=(0, None), title=f"90 % bound, {name}")
    panels[0].legend()
    shares.plot(sizes, rows.share_in_condition, "C2.", label="Jacobian condition")
    shares.plot(sizes, rows.share_in_ball, "C4.", label="inside the ball")
    shares.set(xlabel="N", ylim=(0, 1), title="share of the runs")
    shares.legend(loc="upper left", fontsize=8)
    for name, (bound, empirical) in pairs.items():
        ratio = bound / empirical
        yield (
            f"{name}: bound / empirical {ratio.mean():.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
        )
    yield f"radius of the ball: {radius:.4f}"
    for i in (0, -1):
        yield (
            f"N = {sizes[i]}: {rows.share_in_condition[i]:.0%} meet the Jacobian condition, "
            f"{rows.share_in_ball[i]:.0%} lie in the ball"
        )
    yield f"failed runs: {rows.failures.sum():.0f} of {runs * len(sizes)}"
