"""Many fits. Each contender takes a problem and returns the function to time."""

import jax
import jax.numpy as jnp
import numpy as np

import msjax as ms
from msjax.frf.frf import whitener_of
from msjax.studies import sizing
from msjax.transforms import programs


def with_msjax(study):
    """Drawing the data is timed too."""

    def trial(key):
        fit = ms.fit(study.draw(key), study.start)
        return (
            jnp.append(fit.model.theta, fit.std[: study.errors])
            if study.errors
            else fit.model.theta
        )

    return lambda: ms.monte_carlo(trial, 0, study.n_runs, progress=False)


def with_scipy(study):
    """A loop on one core, with default tolerances. The same draws, made before the clock starts."""
    from scipy.optimize import least_squares

    frfs = ms.monte_carlo(study.draw, 0, study.n_runs, progress=False)
    s, start = 1j * frfs.omega[0], np.asarray(study.start.theta)

    def residual(theta, data, left, right):
        return _whitened(data - study.response(np, theta, s), left, right).view(float).ravel()

    noise = whitener_of(frfs)
    draws = list(zip(frfs.response, noise.left[:, 0], noise.right, strict=True))

    def solved(draw):
        found = least_squares(residual, start, args=draw, method="lm")
        return _with_errors(np, found.x, lambda: found.jac, study)

    return lambda: np.array([solved(draw) for draw in draws])


def with_optimistix(study, plain=False):
    """On all cores, by the same engine. Small batches by `plain` vmap can suit it better."""
    import optimistix

    if plain:
        programs.FEWEST_LANES, sizing.CPU_BATCHES = np.inf, ((2**17, 256), (2**20, 8), (2**22, 2))

    def residual(theta, frf):
        error = frf.response - study.response(jnp, theta, 1j * frf.omega)
        noise = whitener_of(frf)
        error = _whitened(error, noise.left, noise.right)
        return jnp.concatenate([error.real.ravel(), error.imag.ravel()])

    def trial(key):
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
        start, frf = study.start.theta, study.draw(key)
        theta = optimistix.least_squares(residual, solver, start, frf, throw=False).value
        return _with_errors(jnp, theta, lambda: jax.jacfwd(residual)(theta, frf), study)

    return lambda: ms.monte_carlo(trial, 0, study.n_runs, progress=False)


def _with_errors(xp, theta, jacobian, study):
    """The peers' errors come from JᵀJ alone, with no test of the noise model."""
    if not study.errors:
        return theta
    J = jacobian()
    variances = xp.diag(xp.linalg.pinv(J.T @ J, rtol=1e-11, hermitian=True))
    return xp.append(theta, variances[: study.errors] ** 0.5)


def _whitened(error, left, right):
    if error.shape[1:] == (1, 1):
        return error * (left.reshape(()) * right)
    return left.reshape(left.shape[-2:]) @ error @ right


def agreement(study, ours, theirs):
    """Whether 99.9 % of the fitted responses agree to a hundredth of their standard error.

    Standard errors must agree to 1 % in 98 % of the runs, as about 1 % get robust ones from msjax.
    """
    frf, n = study.draw(jax.random.key(0)), len(study.start.theta)
    mine, other = (
        jax.vmap(study.start.with_theta)(x[:, :n]).response(frf.omega) for x in (ours, theirs)
    )
    gap = (np.abs(mine - other) / np.asarray(frf.std)).max(axis=(1, 2, 3))
    share = np.mean(gap < 1e-2)
    alike = np.mean((abs(ours[:, n:] / theirs[:, n:] - 1) < 1e-2).all(axis=1))
    errors = f", and the errors of {100 * alike:.1f} %" if study.errors else ""
    return share >= 0.999 and alike >= 0.98, f"{100 * share:.2f} % of the runs{errors}"
