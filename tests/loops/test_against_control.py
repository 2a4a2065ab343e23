"""Random loops beside python-control."""

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import msjax as ms

OMEGA = np.geomspace(0.05, 200, 40)


def random_loop(rng, n_y, n_u):
    """Three modes with damping down to 0.1 % in a dense basis, and a controller of order 2."""
    w, zeta = np.exp(rng.uniform(0, np.log(50), 3)), np.exp(rng.uniform(np.log(1e-3), -1, 3))
    blocks = [x * np.array([[0, 1], [-1, -2 * z]]) for x, z in zip(w, zeta, strict=True)]
    T = np.linalg.qr(rng.normal(size=(7, 7)))[0]
    A = T @ scipy.linalg.block_diag(*blocks, -rng.uniform(0.2, 5)) @ T.T
    B = T @ (rng.normal(size=(7, n_u)) * np.r_[np.repeat(w * zeta**0.75, 2), 1][:, None])
    plant = A, B, rng.normal(size=(n_y, 7)), np.zeros((n_y, n_u))
    gain = 10 ** rng.uniform(-1.7, 0.3)
    own = -np.diag(np.exp(rng.uniform(-1, 4, 2))), rng.normal(size=(2, n_y))
    return plant, (*own, gain * rng.normal(size=(n_u, 2)), gain * rng.normal(size=(n_u, n_y)))


def supremum(system):
    """The largest gain, from python-control's responses, polished around each pole."""

    def gain(omega):
        values = system(1j * np.atleast_1d(omega), squeeze=False).transpose(2, 0, 1)
        return np.linalg.norm(values, 2, axis=(1, 2))

    poles = system.poles()
    near = [p.imag + abs(p.real) * np.linspace(-6, 6, 49) for p in poles if p.imag > 0]
    grid = np.unique(np.abs(np.concatenate([[0], np.geomspace(1e-3, 1e7, 300), *near])))
    values = gain(grid)
    found = [values.max()]
    for k in np.clip(np.argsort(values)[-3:], 1, len(grid) - 2):
        bounds, options = grid[[k - 1, k + 1]], {"xatol": 1e-12}
        result = scipy.optimize.minimize_scalar(
            lambda x: -gain(x)[0], bounds=bounds, options=options
        )
        found.append(-result.fun)
    return max(found)


@pytest.mark.slow
@pytest.mark.parametrize(("n_y", "n_u"), [(2, 2), (3, 2)])
def test_connections_norms_and_steps(n_y, n_u):
    rng, stable, t = np.random.default_rng(n_y), 0, np.linspace(0, 5, 51)
    for _ in range(50):
        plant, controller = random_loop(rng, n_y, n_u)
        G, K = ms.StateSpace(*plant), ms.StateSpace(*controller)
        g, k = control.ss(*plant), control.ss(*controller)
        closed, theirs = ms.feedback(G, K), control.feedback(g, k)
        for ours, other in [(ms.series(K, G), control.series(k, g)), (closed, theirs)]:
            wanted = other(1j * OMEGA).transpose(2, 0, 1)
            np.testing.assert_allclose(ours.response(OMEGA), wanted, rtol=1e-6, atol=1e-12)
        step = control.step_response(theirs, t).outputs.transpose(2, 0, 1)
        np.testing.assert_allclose(ms.step_response(closed, t), step, atol=1e-8 * abs(step).max())
        loop, abscissa = ms.Loop(G, K), theirs.poles().real.max()
        assert loop.stable == (abscissa < 0)
        assert ms.spectral_abscissa(loop) == pytest.approx(abscissa, rel=1e-6)
        if abscissa > 0:
            assert ms.h2_norm(closed) == ms.hinf_norm(closed) == loop.sensitivity_peak == np.inf
            continue
        stable += 1
        gramian = control.lyap(theirs.A, theirs.B @ theirs.B.T)
        h2 = np.sqrt(np.trace(theirs.C @ gramian @ theirs.C.T))
        assert ms.h2_norm(closed) == pytest.approx(h2, rel=1e-6)
        assert ms.hinf_norm(closed) == pytest.approx(supremum(theirs), rel=1e-6)
        sensitivity = control.feedback(control.ss([], [], [], np.eye(n_y)), g * k)
        assert loop.sensitivity_peak == pytest.approx(supremum(sensitivity), rel=1e-6)
    assert 15 <= stable < 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
def test_single_loop_margins():
    rng, finite = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        plant, controller = random_loop(rng, 1, 1)
        ours = ms.Loop(ms.StateSpace(*plant), ms.StateSpace(*controller)).margins()
        theirs = control.stability_margins(control.ss(*plant) * control.ss(*controller))
        found = [ours.gain, ours.phase, ours.gain_frequency, ours.phase_frequency]
        np.testing.assert_allclose(found, np.array(theirs)[[0, 1, 3, 4]], rtol=1e-6)
        finite += np.isfinite(theirs[:2])
    assert (finite > 30).all()
