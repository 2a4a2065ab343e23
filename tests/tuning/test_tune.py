"""Tuned controllers keep their limits on a dense grid, and reach the optima that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import msjax as ms

TF = ms.TransferFunction
LAG, DENSE = TF([1], [1, 1], delay=0.5), np.geomspace(1e-4, 1e3, 50_000)
PAIR = ms.block(
    [
        [TF([1], [1, 1], delay=0.3), TF([0.4], [2, 1], delay=0.5)],
        [TF([-0.3], [1, 1], delay=0.4), TF([1], [0.7, 1], delay=0.2)],
    ]
)


def gains(plant, controller, omega=DENSE):
    """The largest singular values of the closed loop, by their definitions."""
    G, K = np.asarray(plant.response(omega)), np.asarray(controller.response(omega))
    S = np.linalg.inv(np.eye(G.shape[1])[None] + G @ K)
    each = {"S": S, "T": G @ K @ S, "KS": K @ S, "GS": S @ G, "K": K}
    return {name: np.linalg.norm(x, 2, axis=(1, 2)) for name, x in each.items()}


def assert_kept(tuned, plant, limits):
    """Every limit holds, and one of them is reached."""
    found = gains(plant, tuned.controller)
    assert tuned.met and ms.Loop(plant, tuned.controller).stable
    assert 0.99 < max(found[name].max() / limit for name, limit in limits.items()) <= 1


def measured(plant, omega):
    return ms.FRF.from_response(omega, plant.response(omega), std=1e-5)


@pytest.fixture(scope="module")
def best_pi():
    """The highest bandwidth of a PI controller on `LAG` with S ≤ 1.6, and with S falling as √ω
    below it, on a grid of gains that closes in on its best point."""
    omega = np.geomspace(0.01, 20, 4000)
    G, best = np.exp(-0.5j * omega) / (1j * omega + 1), (0, 1.0, 0.6)

    def bandwidth(kp, ki):
        S = abs(1 / (1 + (kp + ki / (1j * omega)) * G))
        below = omega <= omega[np.argmax(S > 0.5**0.5)]
        return (omega / (2 * S**2))[below].min() * (S.max() <= 1.6)

    for width in (0.5, 0.1, 0.02, 0.004):
        kp, ki = (x + width * np.linspace(-1, 1, 25) for x in best[1:])
        best = max((bandwidth(p, i), p, i) for p in kp for i in ki)
    return best[0]


def test_a_pi_controller_reaches_the_optimum(best_pi):
    tuned = ms.tune(LAG, "pi", {"S": 1.6}, "bandwidth", None, 0.0, True)
    assert_kept(tuned, LAG, {"S": 1.6})
    assert tuned.value == pytest.approx(best_pi, rel=3e-3) and tuned.digital is None
    assert tuned.value == pytest.approx(float(tuned.loop.bandwidth), rel=1e-5)
    kp, ki = tuned.gains["kp"], tuned.gains["ki"]
    np.testing.assert_allclose(tuned.controller(2.0), kp + ki / 2)
    assert tuned.value == ms.tune(LAG, "pi", {"S": 1.6}).value
    assert "within its limit of 1.6" in str(tuned)


def from_gains(p):
    return TF(jnp.stack([p["kp"], p["ki"]]), [1, 0])


@pytest.mark.mostly_slow("an FRF")
@pytest.mark.parametrize(
    ("plant", "controller", "options", "unit"),
    [
        pytest.param(measured(LAG, np.geomspace(0.02, 60, 400)), "pi", {}, 1, id="an FRF"),
        pytest.param(TF([-1e-6], [1e-5, 1], delay=5e-6), "pi", {}, 1e5, id="other units"),
        pytest.param(LAG, TF([20, 20], [1, 0]), {"fixed": ["den"]}, 1, id="an unstable start"),
        pytest.param(LAG, ms.GreyBox(from_gains, {"kp": 0.0, "ki": 0.01}), {}, 1, id="a grey box"),
        pytest.param(LAG, 1, {}, 1, id="one state"),
    ],
)
def test_the_same_problem_in_another_form(best_pi, plant, controller, options, unit):
    tuned = ms.tune(plant, controller, {"S": 1.6}, **options)
    assert tuned.met and tuned.value / unit == pytest.approx(best_pi, rel=3e-3)


@pytest.mark.slow
def test_bounds_and_fixed_parameters_are_kept():
    start = ms.GreyBox(from_gains, {"kp": 0.1, "ki": 0.1})
    bounded = ms.tune(LAG, start, {"S": 1.6}, bounds={"kp": (0, 0.5)})
    assert_kept(bounded, LAG, {"S": 1.6})
    assert 0.499 < bounded.controller(1e9).real <= 0.5 + 1e-8
    assert ms.tune(LAG, start, fixed=["kp"]).controller(1e9).real == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "controller", "limits"),
    [
        pytest.param(TF([1], [1, -1], delay=0.1), "pi", {"S": 2}, id="unstable"),
        pytest.param(TF([1], [1, 0, -4], delay=0.02), "pid", {"S": 2, "KS": 500}, id="pendulum"),
        pytest.param(TF([1], [1, 0], delay=1.0), 2, {"S": 1.6, "KS": 5}, id="integrator"),
        pytest.param(
            TF([1, 0.4, 100], [1, 0.6, 225, 0, 0], delay=0.02), "pid", {"S": 2, "T": 1.5}, id="mass"
        ),
        pytest.param(TF([1], [1, 0.02, 1], delay=0.05), "pid", {"S": 1.8, "KS": 99}, id="mode"),
        pytest.param(TF([-1, 1], [1, 2, 1]), "pid", {"S": 1.6, "GS": 1.2}, id="zero"),
        pytest.param(LAG, 2, {"S": 1.6, "K": 5}, id="no integrator"),
    ],
)
def test_hard_plants_need_no_start(plant, controller, limits):
    assert_kept(ms.tune(plant, controller, limits, max_steps=200), plant, limits)


@pytest.mark.slow
def test_a_plant_that_only_an_unstable_controller_stabilises():
    plant = TF([1, -1], [1, -1, -6])
    tuned = ms.tune(plant, 3, objective={"S": 1.0, "KS": 0.01})
    assert tuned.met and tuned.controller.poles().real.max() > 0
    # With a zero at 1 and a pole at 3, no controller has ‖S‖ below (3 + 1)/(3 − 1).
    assert 2 < tuned.value < 2.1


@pytest.mark.slow
def test_mimo_structures_and_the_units_of_the_inputs():
    plant, limits = PAIR.with_names(inputs=["a", "b"], outputs=["x", "y"]), {"S": 1.6}
    full, paired = (ms.tune(plant, "pi", limits, diagonal=x) for x in (False, True))
    for tuned in (full, paired):
        assert_kept(tuned, PAIR, limits)
    assert paired.gains["ki"][0, 1] == 0 and full.value > 1.1 * paired.value
    assert (full.controller.inputs, full.controller.outputs) == (("x", "y"), ("a", "b"))
    scaled = ms.tune(ms.series(np.diag([1e4, 1e-3]), PAIR), "pi", limits)
    assert scaled.value == pytest.approx(float(full.value), rel=2e-3)


def test_one_controller_serves_a_list():
    plants = [LAG, 2 * LAG, TF([1], [0.3, 1], delay=0.2)]
    tuned = ms.tune(plants, "pi", {"S": 1.6})
    peaks = [gains(x, tuned.controller)["S"].max() for x in plants]
    assert tuned.met and 1.59 < max(peaks) <= 1.6
    np.testing.assert_allclose([x.gain for x in tuned.checks], peaks, rtol=1e-3)
    assert tuned.value == pytest.approx(float(min(x.bandwidth for x in tuned.loops)), rel=1e-5)


@pytest.mark.slow
def test_a_limit_holds_at_a_resonance_that_a_grid_would_miss():
    plant = LAG + TF([0.06], [1, 0.002, 400])
    tuned, near = ms.tune(plant, "pi", {"S": 1.6}), 20 + np.linspace(-0.02, 0.02, 4001)
    assert (
        tuned.met
        and tuned.loop.stable
        and 1.5 < gains(plant, tuned.controller, near)["S"].max() <= 1.6
    )


@pytest.mark.slow
def test_limits_may_be_functions_and_models():
    shape = TF([1.8, 0], [1, 0.2])
    tuned = ms.tune(LAG, "pi", {"S": shape, "T": lambda omega: np.where(omega > 3, 0.1, np.inf)})
    found = gains(LAG, tuned.controller)
    assert tuned.met and (found["S"] <= abs(shape.response(DENSE)).ravel()).all()
    assert 0.099 < found["T"][DENSE > 3].max() <= 0.1


@pytest.mark.parametrize("hold", [True, False])
def test_a_digital_controller_is_tuned_with_its_hold_and_latency(hold):
    tuned = ms.tune(LAG, "pi", {"S": 1.6}, dt=0.25, latency=0.25, hold=hold)
    omega = np.linspace(1e-3, 4 * np.pi, 20_000)
    z, pole = np.exp(0.25j * omega), np.exp(-0.25)
    G = (1 - pole) / (z - pole) / z**2 if hold else LAG.response(omega).ravel()
    S = 1 / (1 + G / z * tuned.digital.response(omega).ravel())
    assert tuned.met and 1.598 < abs(S).max() <= 1.6
    assert tuned.value == pytest.approx(omega[np.argmax(abs(S) > 0.5**0.5)], rel=2e-3)


@pytest.mark.slow
def test_on_a_cover_the_limit_holds_for_the_plant_that_the_model_misses():
    plant = LAG * TF([1], [0.15, 1])
    cover = ms.cover(LAG, measured(plant, np.geomspace(0.02, 60, 200)))
    robust, trusting = (ms.tune(x, "pi", {"S": 1.6}) for x in (cover, LAG))
    assert robust.met and 1.598 < robust.loop.worst_sensitivity_peak <= 1.6
    assert robust.value == pytest.approx(float(robust.loop.worst_bandwidth), rel=1e-4)
    peaks = [gains(plant, x.controller)["S"].max() for x in (robust, trusting)]
    assert 1.4 < peaks[0] <= 1.6 < peaks[1]


def test_a_limit_that_cannot_be_met_is_named_with_its_place_and_size():
    plant = TF([1], [1, -1], delay=0.5)
    with pytest.warns(UserWarning, match=r"NOT met: S is 3\.5\d* at 0\.99.* 13\d % above"):
        tuned = ms.tune(plant, "pi", {"S": 1.5})
    assert not tuned.met and tuned.loop.stable
    assert tuned.checks[0].gain == pytest.approx(gains(plant, tuned.controller)["S"].max(), 1e-4)
    with pytest.raises(ValueError, match=r"NOT met.*tuned\.digital"):
        ms.to_sos(tuned)


@pytest.mark.slow
def test_an_unstable_loop_is_never_met():
    """With any gain below 1 this loop is unstable, and has S below 2 at all frequencies."""
    start = TF([0.1], [1])
    with pytest.warns(UserWarning, match="makes the loop stable"):
        tuned = ms.tune(TF([1], [1, -1]), start, bounds=(0, 0.4))
    assert not tuned.met and not tuned.loop.stable and tuned.value == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(The plant's gain|det)")
@pytest.mark.parametrize(
    ("plant", "omega", "words"),
    [
        (TF([1], [1, 1], delay=2.0), 0.5 * np.arange(1, 41), "below the first line"),
        (TF([1], [1, 2, 1], delay=0.1), np.geomspace(3, 60, 200), "still falling"),
        (TF([25], [1, 0.02, 25], delay=0.05), np.geomspace(0.1, 60, 60), "between two lines"),
    ],
)
def test_what_an_frf_cannot_show_is_not_met(plant, omega, words):
    with pytest.warns(UserWarning, match=f"NOT met for sure.*{words}"):
        assert not ms.tune(measured(plant, omega), "pid", {"S": 1.8}, dt=0.05).met


def test_a_bandwidth_that_nothing_holds_back_is_said_so():
    with pytest.warns(UserWarning, match="only where the search stopped"):
        ms.tune(TF([1], [1, 1]), "pi", max_steps=100)


@pytest.mark.slow
def test_float32_gives_the_same_controller_and_shows_progress(best_pi, capsys):
    with jax.enable_x64(False):
        tuned = ms.tune(TF([1], [1, 1], delay=0.5), "pi", {"S": 1.6}, progress=True)
        assert tuned.value.dtype == tuned.controller.num.dtype == np.float32
        assert tuned.loop.sensitivity_peak <= 1.6
    assert float(tuned.value) == pytest.approx(best_pi, rel=3e-3)
    assert "bandwidth" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((LAG, "lead"), {}, "a number of states or a model"),
        ((LAG, "pi", {"L": 2}), {}, "there are only S, T"),
        ((LAG, "pi", {"K": 5}), {}, "limit KS"),
        ((LAG, "pi", 2.0), {}, "a dict such as"),
        ((LAG, "pi", {"S": -2}), {}, "must be positive"),
        ((LAG, "pi", {"S": lambda omega: omega[:1]}), {}, "one value for each"),
        ((LAG, "pi", None, "speed"), {}, "objective must be"),
        ((LAG, "pi"), {"latency": 0.1}, "give its period as dt"),
        ((LAG, "pi"), {"derivative_filter": 0.1}, "does not apply"),
        ((LAG, "pi"), {"integrators": 1}, "only with an FRF"),
        ((LAG, 0), {"integral": True}, "give more states"),
        ((LAG, ms.discretize(LAG, 0.1)), {}, "in continuous time"),
        (([LAG, PAIR], "pi"), {}, "the same channels"),
        ((PAIR[:, 0], "pi"), {}, "no bandwidth"),
        ((PAIR[0, :], "pi"), {"diagonal": True}, "pick the pairs"),
        ((np.eye(2), "pi"), {}, "the plant must be"),
    ],
)
def test_bad_arguments_are_named(arguments, options, words):
    with pytest.raises(ValueError, match=words):
        ms.tune(*arguments, **options)
