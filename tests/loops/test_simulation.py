"""The response to samples, against SciPy, closed forms and finer steps."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import msjax as ms
from tests.systems import assert_close, random_system, wood_berry

DT = 0.05


def matrices(model):
    return [np.asarray(x) for x in (model.A, model.B, model.C, model.D)]


@pytest.mark.parametrize("hold", [True, False])
def test_it_agrees_with_lsim_from_any_state(hold):
    rng = np.random.default_rng(0)
    for n_samples in [2, 63, 64, 65, *rng.integers(100, 900, 16)]:
        G = random_system(rng, *rng.integers(1, 5, 2))
        u, x0 = rng.normal(size=(n_samples, G.n_inputs)), rng.normal(size=len(G.A))
        _, y, _ = scipy.signal.lsim(matrices(G), u, DT * np.arange(n_samples), x0, interp=not hold)
        assert_close(ms.simulate(G, u, DT, hold=hold, x0=x0), y.reshape(n_samples, -1), 1e-11)


@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize("delay", [0.0, 0.013, 0.15, 0.3721, 99.0])
def test_a_fractional_delay_has_its_closed_form(delay, hold):
    u, t = np.random.default_rng(1).normal(size=60), DT * np.arange(60)
    since = t[:, None] - t[None] - delay + 1e-13
    # The plant is 0.5 + 3/(s + 2), and the input a sum of steps, or of one step and ramps.
    step = (since > 0) * (0.5 - 1.5 * np.expm1(-2 * np.abs(since)))
    ramp = (since > 0) * (2 * since + 0.75 * np.expm1(-2 * np.abs(since)))
    bends = np.diff(np.diff(u), prepend=0) / DT
    expected = step @ np.diff(u, prepend=0) if hold else step[:, 0] * u[0] + ramp[:, :-1] @ bends
    G = ms.TransferFunction([0.5, 4], [1, 2], delay=delay)
    np.testing.assert_allclose(ms.simulate(G, u, DT, hold=hold)[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize("hold", [True, False])
@pytest.mark.parametrize("delay", [[[0.03], [0.12]], [[0.07, 0.0, 0.26]]])
def test_delays_by_channel_are_shifts_on_a_finer_grid(delay, hold):
    rng = np.random.default_rng(2)
    G, u = random_system(rng, 2, 3, delay=delay), rng.normal(size=(40, 3))
    u[0], t = 0, np.arange(196) / 5
    fine = u[t.astype(int)] if hold else np.stack([np.interp(t, np.arange(40), x) for x in u.T], 1)
    shifts = np.round(np.ravel(delay) / 0.01).astype(int)

    def later(x):
        return np.stack(
            [np.r_[np.zeros(k), y][: len(y)] for k, y in zip(shifts, x.T, strict=True)], 1
        )

    by_input = len(delay) == 1
    y = scipy.signal.lsim(matrices(G), later(fine) if by_input else fine, t * DT, interp=not hold)[
        1
    ]
    assert_close(ms.simulate(G, u, DT, hold=hold), (y if by_input else later(y))[::5], 1e-10)


def test_connections_records_stacks_and_discrete_systems():
    rng, (column, _) = np.random.default_rng(3), wood_berry()
    u = rng.normal(size=(3, 50, 2))
    inner = random_system(rng, 2, 2, delay=[[0.1, 0.4]]) * random_system(
        rng, 2, 2, delay=[[0.2], [0]]
    )
    for model in (column, inner, column * inner):
        digital = ms.discretize(model, 0.7)
        expected = np.stack([scipy.signal.dlsim(digital, x)[1] for x in u])
        assert_close(ms.simulate(model, u, 0.7), expected, 1e-11)
        assert_close(ms.simulate(digital, u, 0.7), expected, 1e-11)
        steps = ms.step_response(model, 0.7 * np.arange(50) + 1e-12)
        assert_close(ms.simulate(model, np.ones((50, 2)), 0.7), steps.sum(axis=2), 1e-10)
    stack = jax.vmap(lambda x: ms.TransferFunction([1], [1, 1], delay=x))(np.array([0.1, 0.9]))
    assert_close(ms.simulate(stack, u[..., :1], 0.7)[1], ms.simulate(stack[1], u[..., :1], 0.7))


def test_a_stiff_polynomial_in_radians_per_second():
    den = np.poly([-1e2, -1e3 + 2e4j, -1e3 - 2e4j, -5e4, -1e8]).real
    G = ms.TransferFunction(den[-1:], den)
    t = 1e-4 * np.arange(300)
    residues, poles, _ = scipy.signal.residue(den[-1:], np.r_[den, 0], tol=1e-9)
    assert_close(
        ms.simulate(G, 1 + 0 * t, 1e-4)[:, 0], (np.exp(np.outer(t, poles)) @ residues).real
    )


def test_memory_grows_with_the_length_and_not_with_the_states():
    G, peaks = random_system(np.random.default_rng(0), 3, 3, 28, delay=0.012), []
    for n in (50_000, 200_000):
        u = np.ones((n, 3))
        tracemalloc.start()
        ms.simulate(G, u, DT)
        peaks.append(tracemalloc.get_traced_memory()[1] / u.nbytes)
        tracemalloc.stop()
    assert peaks[1] <= peaks[0] < 12


@pytest.mark.parametrize("hold", [True, False])
def test_gradients_by_the_delay_the_model_the_period_and_the_input(hold):
    u = np.random.default_rng(4).normal(size=100)

    def loss(p):
        G = ms.TransferFunction(jnp.array([0.3, 1, p[0]]), [1, 0.6, 4], delay=p[1])
        return (ms.simulate(G, u * p[2], p[3], hold=hold) ** 2).sum()

    p = np.array([4, 0.173, 1.1, DT])
    expected = [(loss(p + h) - loss(p - h)) / 2e-7 for h in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(p), expected, rtol=1e-6)


@pytest.mark.parametrize("hold", [True, False])
def test_a_continuous_loop_against_its_joint_state_space(hold):
    rng = np.random.default_rng(5)
    G, K = random_system(rng, 2, 3, feedthrough=True), 0.05 * random_system(rng, 3, 2)
    r, v, n, d = (rng.normal(size=(80, k)) for k in (2, 2, 2, 3))
    options = {"disturbance": d, "output_disturbance": v, "noise": n, "hold": hold}
    u, y = ms.simulate(ms.Loop(G, K), r, DT, **options)

    def run(model, x):
        return scipy.signal.lsim(matrices(model), x, DT * np.arange(80), interp=not hold)[1]

    assert_close(u, run(ms.feedback(K, G), r - v - n) + run(ms.feedback(1.0, K * G), d), 1e-10)
    assert_close(y, run(ms.feedback(G * K), r - v - n) + run(ms.feedback(G, K), d) + v, 1e-10)


@pytest.mark.parametrize("hold", [True, False])
def test_a_loop_with_a_delay_against_the_method_of_steps(hold):
    # With L = k·exp(−s)/s, T is a series in L whose terms have polynomial steps and ramps.
    r, t = np.random.default_rng(6).normal(size=40), 0.13 * np.arange(40)

    def series(extra):
        since, terms = t[:, None] - t[None], range(1, 7)
        parts = (
            np.maximum(since - j, 0) ** (j + extra) / scipy.special.factorial(j + extra)
            for j in terms
        )
        return sum(-((-0.7) ** j) * part for j, part in zip(terms, parts, strict=True))

    bends = np.diff(np.diff(r), prepend=0) / 0.13
    y = (
        series(0) @ np.diff(r, prepend=0)
        if hold
        else series(0)[:, 0] * r[0] + series(1)[:, :-1] @ bends
    )
    loop = ms.Loop(ms.TransferFunction([1], [1, 0], delay=1.0), 0.7)
    found = ms.simulate(loop, r, 0.13, hold=hold)
    assert_close(found.y[:, 0], y, 1e-7)
    assert_close(found.u[:, 0], 0.7 * (r - y), 1e-7)


def test_noise_has_its_variance():
    G = ms.TransferFunction([1], [1, 1])
    y = ms.simulate(G, np.zeros(20_000), DT, noise_cov=0.04, key=0)
    assert y.var() == pytest.approx(0.04, rel=4 * (2 / 20_000) ** 0.5)


@pytest.mark.parametrize(
    ("u", "options", "words"),
    [
        (np.ones((2, 9)), {}, "axes swapped"),
        (np.full((9, 2), np.nan), {}, "NaN"),
        (np.ones((9, 2)), {"x0": [1.0]}, "4 states"),
        (np.ones((9, 2)), {"n_samples": 9}, "only to a Multisine"),
        (np.ones((9, 2)), {"noise": np.ones((9, 1))}, "only to a Loop"),
        (np.ones((9, 2)), {"hold": "zoh"}, "True for steps"),
        (ms.design_multisine([1.0], 2), {}, "needs n_samples"),
        (ms.design_multisine([1.0], 2), {"n_samples": 9, "hold": False}, "not a multisine"),
    ],
)
def test_mistakes_are_named(u, options, words):
    with pytest.raises(ValueError, match=words):
        ms.simulate(random_system(np.random.default_rng(0), 1, 2, 4), u, DT, **options)
