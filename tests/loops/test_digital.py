"""Sampled loops, against python-control's sampled plant and against finely stepped simulations."""

import warnings

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import msjax as ms
from tests.systems import assert_close, random_system, twin, values, wood_berry

DT = 0.2  # The Nyquist frequency is 15.7 rad/s, and `random_system` has modes up to 31.6.
PI = ms.TransferFunction([0.3, 0.4], [1, 0])
PLANT = ms.TransferFunction([400], np.polymul([1, 1], [1, 0.8, 400]))


def peak(system):
    """Of a discrete system: the best of a grid and of its poles' angles, polished."""

    def gain(angle):
        return np.linalg.norm(values(system, np.exp(1j * np.atleast_1d(angle))), 2, axis=(1, 2))

    grid = np.unique(np.r_[np.linspace(1e-7, np.pi, 400), abs(np.angle(system.poles())) + 1e-9])
    gains, best = gain(grid), 0
    for k in np.argsort(-gains)[:4]:
        ends = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        found = scipy.optimize.minimize_scalar(
            lambda x: -gain(x)[0], bounds=ends, options={"xatol": 1e-11}
        )
        best = max(best, gains[k], -found.fun)
    return best


def test_a_hundred_random_loops_agree_with_python_controls_sampled_plant():
    rng, stable, aliased = np.random.default_rng(0), 0, 0
    for _ in range(100):
        (n_y, n_u), samples = rng.integers(1, 4, 2), rng.integers(0, 4)
        G, K = random_system(rng, n_y, n_u), random_system(rng, n_u, n_y)
        K = K * (10 ** rng.uniform(-0.5, 1.3) / float(ms.hinf_norm(G) * ms.hinf_norm(K)))
        K = ms.discretize(
            K + PI * (0.02 * np.linalg.pinv(G.dc_gain()))[:, :1] * np.eye(1, n_y), DT, "tustin"
        )
        late = control.ss(control.tf([1], np.eye(samples + 1)[0], DT))
        L = control.c2d(twin(G), DT) * control.append(*[late] * n_u) * twin(K)
        unit = control.ss([], [], [], np.eye(n_y), DT)
        S, loop = control.feedback(unit, L), ms.Loop(G, K, latency=samples * DT)
        omega, largest = np.array([0.1, 3, 15, 40]), abs(S.poles()).max()
        assert_close(loop.sensitivity(omega), values(S, np.exp(1j * omega * DT)))
        assert loop.stable == (largest < 1)
        assert ms.spectral_abscissa(loop) == pytest.approx(np.log(largest) / DT, rel=1e-6)
        if largest < 1:
            assert loop.sensitivity_peak == pytest.approx(peak(S), rel=1e-6)
            assert loop.complementary_sensitivity_peak == pytest.approx(peak(unit - S), rel=1e-6)
        stable, aliased = stable + (largest < 1), aliased + (G.poles().imag.max() > np.pi / DT)
    assert 30 < stable < 85 and aliased > 15


def finely(G, K, r, ticks, d=None, fine=20):
    """u and y on a grid `fine` times finer, with a latency of whole `ticks` of that grid."""
    A, B, C, D, _ = scipy.signal.cont2discrete(
        [np.asarray(getattr(G, k)) for k in "ABCD"], DT / fine
    )
    x, own, n = np.zeros(len(A)), np.zeros(len(K.A)), len(r) * fine
    u, y = np.zeros((n + ticks + fine, B.shape[1])), np.zeros((n, len(C)))
    u[:n] += 0 if d is None else np.repeat(d, fine, axis=0)
    for k in range(n):
        y[k] = C @ x + D @ u[k]
        if k % fine == 0:
            error = r[k // fine] - y[k]
            u[k + ticks :][:fine] += (K.C @ own + K.D @ error)[None]
            own = K.A @ own + K.B @ error
        x = A @ x + B @ u[k]
    return u[:n], y


@pytest.mark.parametrize("ticks", [1, 7, 20, 53])
def test_a_fractional_latency_agrees_with_fine_steps(ticks):
    rng = np.random.default_rng(ticks)
    G = random_system(rng, 2, 2, feedthrough=True)
    K = ms.discretize(random_system(rng, 2, 2), DT, "tustin")
    K = K * (0.8 / float(ms.hinf_norm(G) * ms.hinf_norm(K)))
    loop, (r, d) = ms.Loop(G, K, latency=ticks * DT / 20), rng.normal(size=(2, 60, 2))
    u, y = finely(G, K, r, ticks, d)
    assert_close(ms.simulate(loop, r, DT, disturbance=d), (u[::20], y[::20]), 1e-10)
    between = ms.simulate(
        loop, np.repeat(r, 4, axis=0), DT / 4, disturbance=np.repeat(d, 4, axis=0)
    )
    assert_close(between, (u[::5], y[::5]), 1e-10)
    steps = finely(G, K, np.ones((60, 2)), ticks)[1][::20]
    assert_close(ms.step_response(loop.closed_loop, DT * np.arange(60)).sum(axis=2), steps, 1e-10)
    assert_close(
        loop.complementary_sensitivity([1.0, 14.0]), loop.closed_loop.response([1.0, 14.0])
    )
    assert loop.complementary_sensitivity_peak == pytest.approx(
        float(peak(twin(loop.closed_loop))), rel=1e-6
    )


@pytest.mark.parametrize("latency", [0.0, 0.07, 0.33])
def test_the_gain_margin_is_where_fine_steps_begin_to_grow(latency):
    K = ms.discretize(PI, DT, "tustin")
    margin = float(ms.Loop(PLANT, K, latency=latency).margins().gain)
    for factor in (1 - 1e-5, 1 + 1e-5):
        loop = ms.Loop(PLANT, factor * margin * K, latency=latency)
        assert loop.stable == (factor < 1) == (abs(loop.closed_loop.poles()).max() < 1)
    for factor in (0.97, 1.03):
        y = finely(
            PLANT.to_state_space(), factor * margin * K, np.ones((1500, 1)), round(latency * 100)
        )[1]
        assert (np.ptp(y[-3000:]) > np.ptp(y[12_000:15_000])) == (factor > 1)


def test_margins_in_closed_form_with_one_at_the_nyquist_frequency():
    # L = g/(z − 1) is −g/2 at the Nyquist frequency, and of modulus one at 2·asin(g/2).
    found = ms.Loop(
        ms.TransferFunction([1], [1, 0]), ms.discretize(ms.TransferFunction([2], [1]), DT)
    ).margins()
    angle = 2 * np.arcsin(0.2)
    expected = [5, np.pi / DT, 90 - np.degrees(angle) / 2, angle / DT]
    np.testing.assert_allclose(
        [found.gain, found.gain_frequency, found.phase, found.phase_frequency], expected, 1e-6
    )


@pytest.mark.parametrize(
    ("den", "controller", "stable"),
    [
        ([1, -1], ms.TransferFunction([3], [1]), True),
        ([1, -1], ms.TransferFunction([0.9], [1]), False),
        ([1, 0, 0], ms.TransferFunction([1, 0.5, 0.05], [0.1, 1, 0]), True),
        ([1, 0, 0], ms.TransferFunction([0.01], [1]), False),
        ([1, 0, 4], ms.TransferFunction([1, 0], [0.05, 1]), True),
        ([1, 1], ms.TransferFunction([1e-7], [1, 0]), True),
        ([1, 1], ms.TransferFunction([1, 0], [1, 0]), False),
        ([1, 0, (np.pi / DT) ** 2], ms.TransferFunction([0.1], [1]), False),
    ],
)
def test_poles_on_and_beyond_the_circle(den, controller, stable):
    loop = ms.Loop(
        ms.TransferFunction([1], den), ms.discretize(controller, DT, "tustin"), latency=0.03
    )
    assert loop.stable == stable == (abs(loop.closed_loop.poles()).max() < 1 - 1e-12)


def test_a_process_with_hundreds_of_samples_of_delay_in_each_entry():
    column, _ = wood_berry()
    K = ms.block(
        [
            [ms.TransferFunction([0.375, 0.045], [1, 0]), 0],
            [0, ms.TransferFunction([-0.075, -0.0032], [1, 0])],
        ]
    )
    fast = ms.Loop(column, ms.discretize(K, 0.005, "tustin"))
    late = ms.Loop(column * ms.TransferFunction([1], [1], delay=0.0025), K)
    assert fast.stable and fast.sensitivity_peak == pytest.approx(
        float(late.sensitivity_peak), rel=1e-5
    )
    slow = ms.Loop(column, ms.discretize(K, 0.8, "tustin"), latency=0.3)
    assert slow.sensitivity_peak == pytest.approx(
        peak(control.ss([], [], [], np.eye(2), 0.8) - twin(slow.closed_loop)), rel=1e-6
    )


def test_a_plant_that_contains_its_hold():
    smooth, K = ms.TransferFunction([2], [1, 3, 2]), ms.discretize(3 * PI, 0.05, "tustin")
    omega = np.linspace(0.05, 62, 400)
    commands = ms.FRF.from_response(omega, ms.discretize(smooth, 0.05).response(omega), 1e-5)
    fit = ms.identify(commands.select((0, 30)), 2, delay=True)
    exact, loop = ms.Loop(smooth, K, latency=0.05), ms.Loop(fit, K, latency=0.05, hold=False)
    L = fit.model.response(omega) * K.response(omega) * np.exp(-0.05j * omega)[:, None, None]
    assert_close(loop.sensitivity(omega), 1 / (1 + L), 1e-12)
    for same in (loop, ms.Loop(commands, K, latency=0.05, hold=False)):
        assert same.sensitivity_peak == pytest.approx(float(exact.sensitivity_peak), rel=1e-3)
        assert same.margins().gain == pytest.approx(float(exact.margins().gain), rel=3e-3)
    assert ms.Loop(fit, K, latency=0.05).margins().gain < 0.9 * exact.margins().gain
    t, (r, d) = 0.05 * np.arange(200), np.random.default_rng(0).normal(size=(2, 200))
    assert_close(*(ms.step_response(x.closed_loop, t) for x in (loop, exact)), 1e-3)
    assert_close(*(np.array(ms.simulate(x, r, 0.05, disturbance=d)) for x in (loop, exact)), 1e-3)
    with pytest.raises(ValueError, match="unstable"):
        ms.step_response(ms.Loop(fit, 100 * K, hold=False).closed_loop, t)
    assert "hold as part of the plant" in str(loop) and "1 sample, with the hold added" in str(
        exact
    )


def test_an_frf_gives_the_aliases_that_it_has_lines_for():
    K, omega = ms.discretize(PI, DT, "tustin"), np.arange(0.02, 150, 0.02)
    frf = ms.FRF.from_response(omega, PLANT.response(omega))
    exact, measured = (ms.Loop(x, K, latency=0.07) for x in (PLANT, frf))
    assert_close(measured.sensitivity([0.5, 11.4]), exact.sensitivity([0.5, 11.4]), 1e-3)
    assert measured.margins().gain == pytest.approx(float(exact.margins().gain), rel=1e-3)
    assert measured.sensitivity_peak == pytest.approx(float(exact.sensitivity_peak), rel=1e-3)
    assert not ms.Loop(frf, 1.05 * float(exact.margins().gain) * K, latency=0.07).stable
    blind = ms.Loop(frf.select((0, np.pi / DT)), K, latency=0.07)
    assert abs(blind.sensitivity([11.4]) - exact.sensitivity([11.4])) > 0.05


@pytest.mark.parametrize(
    ("divided_out", "dt", "hold", "words"),
    [
        (False, DT, None, "counted twice"),
        (True, DT, False, "lacks half a sample"),
        (False, DT / 2, False, "runs at 10 Hz"),
        *[(False, DT, hold, None) for hold in (True, False)],
        (True, DT, None, None),
    ],
)
def test_the_records_tell_when_the_hold_is_in_doubt(divided_out, dt, hold, words, tmp_path):
    plant, u = ms.TransferFunction([1], [1, 1]), ms.design_multisine(np.pi / 10 * np.arange(1, 30))
    y = ms.simulate(plant, u, DT, 400, noise_cov=1e-6, key=0)
    frf = ms.measure_frf(u.sample(DT, 400), y, DT, hold=divided_out)
    for given in (frf, ms.fit(frf, plant)):
        ms.save(tmp_path / "saved.json", given)
        with warnings.catch_warnings(record=True, action="always") as caught:
            ms.Loop(ms.load(tmp_path / "saved.json"), ms.discretize(PI, dt, "tustin"), hold=hold)
        found = [str(x.message) for x in caught if "hold" in str(x.message)]
        assert [words in x for x in found] == ([True] if words else [])


@pytest.mark.slow
def test_gradients_by_the_plant_the_controller_and_the_latency():
    def figures(p):
        K = ms.discretize(ms.TransferFunction(jnp.array([0.3, p[0]]), [1, 0]), DT, "tustin")
        G = ms.TransferFunction([400], jnp.convolve(jnp.array([1, p[1]]), jnp.array([1, 0.8, 400])))
        loop, prompt = ms.Loop(G, K, latency=p[2]), ms.Loop(G, K, latency=0.1)
        margins, y = loop.margins(), ms.simulate(loop, np.ones(30), DT).y
        steps = ms.step_response(loop.closed_loop, [1.0])[0, 0, 0]
        found = loop.sensitivity_peak, margins.gain, margins.phase, (y**2).sum(), steps
        return jnp.stack([*found, ms.spectral_abscissa(prompt)])

    p = np.array([0.4, 1.0, 0.27])
    expected = np.stack([(figures(p + h) - figures(p - h)) / 2e-5 for h in 1e-5 * np.eye(3)], 1)
    np.testing.assert_allclose(jax.jit(jax.jacrev(figures))(p), expected, rtol=2e-4, atol=1e-7)


@pytest.mark.slow
def test_a_stack_of_plants_with_their_own_delays():
    plants = jax.vmap(lambda x: ms.TransferFunction([1], [1, 1], delay=x))(
        np.array([0.1, 0.5, 9.0])
    )
    loops = ms.Loop(plants, ms.discretize(PI, DT, "tustin"), latency=0.05)
    assert loops.stable.tolist() == [True, True, False]
    assert loops.sensitivity_peak[1] == pytest.approx(float(loops[1].sensitivity_peak), rel=1e-7)
    assert_close(ms.simulate(loops, np.ones(9), DT).y[1], ms.simulate(loops[1], np.ones(9), DT).y)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda K: ms.Loop(PLANT, PI, latency=0.1), "belong to a digital"),
        (lambda K: ms.Loop(PLANT, K, latency=-1), "0 or more"),
        (lambda K: ms.Loop(K, K), "continuous model"),
        (lambda K: ms.Loop(ms.TransferFunction([-1 / K.D[0, 0]], [1]), K), "ill-posed"),
        (lambda K: ms.simulate(ms.Loop(PLANT, K), np.ones(9), 0.3), "whole fraction"),
        (lambda K: ms.simulate(K, np.ones(9), 0.3), "runs at 0.2"),
        (lambda K: ms.spectral_abscissa(ms.Loop(PLANT, K, hold=False)), "only with its hold"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(ValueError, match=words):
        attempt(ms.discretize(PI, DT, "tustin"))


@pytest.mark.parametrize("pole", [0.0, 1.0])
def test_a_loop_with_its_hold_inside_an_unstable_plant_is_simulated(pole):
    """The half sample stands for the hold, so the exact loop differs only by its aliases."""
    K, signals = ms.discretize(ms.TransferFunction([4, 2], [1, 0]), 0.02, "tustin"), []
    for delay, hold in [(0.01, False), (0.0, True)]:
        plant = ms.TransferFunction([1], [1, -pole], delay=delay)
        loop = ms.Loop(plant, K, latency=0.04, hold=hold)
        signals.append(ms.simulate(loop, np.ones(300), 0.02, disturbance=np.ones(300)))
    for found, exact in zip(*signals, strict=True):
        np.testing.assert_allclose(found[10:], exact[10:], atol=0.02)


def test_an_alias_that_was_not_measured_and_may_decide_gives_a_warning():
    omega, plant = np.linspace(0.05, 31.4, 1500), ms.TransferFunction([1], [1, 0])
    frf = ms.FRF.from_response(omega, plant.response(omega))
    K = ms.discretize(ms.TransferFunction([22, 11], [1, 0]), 0.1, "tustin")
    assert not ms.Loop(plant, K).stable
    with pytest.warns(UserWarning, match="aliases that were not measured"):
        ms.Loop(frf, K, integrators=1)
