"""No false period, no true line removed, and no fault taken for a transient."""

from collections import Counter

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.stats

import msjax as ms
from experiments.records import verdicts
from tests import rig
from tests.rig import FS, LINES, N

TIME = np.arange(8 * N) / FS


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.mostly_slow("0-60")
@pytest.mark.parametrize(("first", "n"), [(0, 60), (60, 440)])
def test_generated_sound_records_are_left_alone(first, n):
    found = Counter(verdicts.of_sound(seed).outcome for seed in range(first, first + n))
    assert found["untouched"] > 0.85 * n
    assert n - found["untouched"] - found["refused"] <= scipy.stats.binom.ppf(0.99, n, 0.005)


@pytest.mark.mostly_slow("0-36")
@pytest.mark.parametrize(("first", "n"), [(0, 36), (36, 468)])
def test_generated_faults_are_mended_or_named(first, n):
    found = Counter(verdicts.of_faulty(seed).outcome for seed in range(first, first + n))
    assert found["right"] + found["right, named"] > 0.85 * n
    assert found["off"] <= scipy.stats.binom.ppf(0.99, n, 0.01)


ONCE = {
    "an early step": 1.0 * (np.arange(2000) >= 100),
    "a step half way": 1.0 * (np.arange(1000) >= 500),
    "a staircase": np.repeat(np.arange(10.0), 200),
    "a ramp": np.linspace(0, 1, 2000),
    **{
        f"binary {k}": np.repeat(np.random.default_rng(k).choice([-1.0, 1.0], 200), 10)
        for k in range(4)
    },
}


@pytest.mark.parametrize("name", ONCE)
def test_the_true_model_validates_on_an_input_that_never_repeats(name):
    plant, u = ([60.0, 900.0], [1.0, 50.0, 900.0]), ONCE[name]
    y = scipy.signal.dlsim(scipy.signal.cont2discrete(scipy.signal.tf2ss(*plant), 0.01), u)[1]
    found = ms.validate(ms.TransferFunction(*plant), u, y, 0.01, hold=True)
    assert found.period is None and found.error.max() < 1e-8


def test_a_sweep_between_exact_zeros(rng):
    u = np.pad(scipy.signal.chirp(TIME[:4000], 5, 4, 200, phi=-90), (1000, 2000))
    frf = rig.measure(u, rig.noisy(rng, u, rig.from_rest(u))[1])
    assert frf.measurement.exact_period is None and np.median(np.divide(*rig.errors(frf))) < 1.2


def test_a_period_can_be_ruled_out(rng):
    x = np.tile(rng.normal(size=N), 2)[:1400]
    u, y = rig.noisy(rng, x, rig.from_rest(x))
    assert rig.measure(u, y).measurement.exact_period == N
    assert rig.measure(u, y, period=False).measurement.exact_period is None
    model = ms.TransferFunction([1], [1, 1])
    assert ms.validate(model, u, y, 1 / FS, period=False).period is None
    with pytest.raises(ValueError, match="period=False takes the samples"):
        rig.measure(u, y, period=False, lines=[2 * np.pi])


def test_one_line_off_the_grid_of_the_others_sets_the_period(rng):
    hz = np.r_[4, 5, np.arange(8, 200, 4)]
    rig.assert_right(rig.measure(*rig.noisy(rng, *rig.steady(rng, hz))), hz, periods=8)


@pytest.mark.parametrize("seed", [30393, 30509, 30770, 30797])
def test_a_record_that_does_not_join_its_start_is_not_one_period(seed):
    assert verdicts.of_sound(seed).outcome in ("untouched", "refused")


@pytest.mark.parametrize("mode", [50, 60])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_ringing_mode_is_no_hum(rng, mode, periodic):
    u = np.pad(scipy.signal.chirp(TIME[:3000], 5, 3, 200), (0, 1000))
    u = rig.steady(rng, n=4 * N)[0] if periodic else u
    pole = np.exp(2 * np.pi * mode / FS * (1j - 0.001))
    y = scipy.signal.lfilter([0.1], [1, -2 * pole.real, abs(pole) ** 2], u)
    assert rig.measure(*rig.noisy(rng, u, y)).measurement.interference == ()


@pytest.mark.parametrize("dt", [0.002, 1.0])
def test_the_robot_arm_has_no_hum(data_dir, dt):
    u, y = scipy.io.loadmat(data_dir / "daisy/robot_arm_dat.mat")["robot_arm_dat"][:512].T
    with pytest.warns(UserWarning, match="not periodic"):
        assert ms.measure_frf(u, y, dt, noise="auto").measurement.interference == ()


DECADES = np.array([1, 2, 3, 5, 7, 10, 20, 30, 50, 70, 100, 200])


@pytest.mark.parametrize("size", [0.3, 0.03])
@pytest.mark.parametrize(
    ("hz", "weak"), [(LINES, LINES > 190), (LINES, LINES < 12), (DECADES, DECADES > 40)]
)
def test_weak_lines_at_the_ends_of_the_band_stay(rng, hz, weak, size):
    u, y = rig.steady(rng, hz[~weak]) + size * (weak.sum() / (~weak).sum()) ** 0.5 * rig.steady(
        rng, hz[weak]
    )
    frf = rig.measure(*rig.noisy(rng, u, y))
    np.testing.assert_allclose(rig.hertz(frf), hz)
    assert frf.measurement.notes == ()


@pytest.mark.slow
def test_an_optimal_design_keeps_its_lines(rng):
    w, hz = 2 * np.pi * 50, np.arange(2, 121, 2)
    plant = ms.TransferFunction([w**2], [1, 0.1 * w, w**2])
    flat = ms.design_multisine(2 * np.pi * hz)
    best = ms.optimize_multisine(plant, flat, 1 / FS, 8 * N, 1e-4, criterion="A", floor=0.001)
    u, y = np.ravel(best.sample(1 / FS, 8 * N)), np.ravel(ms.simulate(plant, best, 1 / FS, 8 * N))
    np.testing.assert_allclose(rig.hertz(rig.measure(*rig.noisy(rng, u, y))), hz)


def records(rng, from_rest):
    u, y = rig.steady(rng)
    return dict(zip("uy", rig.noisy(rng, u, rig.from_rest(u) if from_rest else y), strict=True))


@pytest.mark.parametrize("from_rest", [False, True])
@pytest.mark.parametrize(
    ("name", "at", "lost"),
    [
        ("u", 3456, 1),
        ("y", 1456, 1),
        ("y", 700, 1),
        ("u", 400, 5),
        ("y", 7500, 30),
        ("y", 2500, -1),
    ],
)
def test_samples_lost_in_one_channel_are_made_up_for(rng, name, at, lost, from_rest):
    signals, index = records(rng, from_rest), np.arange(8 * N)
    signals[name] = signals[name].take(index + lost * (index >= at), mode="wrap")
    before = signals[name].copy()
    words = f"channel 0 of {name} {'lost' if lost > 0 else 'repeated'} {abs(lost)} sample"
    with pytest.warns(UserWarning, match=f"{words}.*Realigned") as caught:
        frf = ms.measure_frf(**signals, dt=1 / FS, noise="auto")
    assert float(str(caught[0].message).split()[1]) == pytest.approx(at / FS, abs=0.005)
    rig.assert_right(frf, periods=5)
    assert not frf.exact and (signals[name] == before).all()


@pytest.mark.parametrize(("name", "gain"), [("y", 0.5), ("y", 1.05), ("u", 2.0)])
def test_a_gain_that_changes_in_one_channel_ends_the_record(rng, name, gain):
    signals = records(rng, from_rest=False)
    late = signals | {name: signals[name] * np.where(TIME < 1.9, 1, gain)}
    with pytest.warns(UserWarning, match=rf"At 1\.(9|89).* of {name} changed its gain"):
        frf = ms.measure_frf(**late, dt=1 / FS, noise="auto")
    rig.assert_right(frf, periods=0.5)
    early = signals | {name: signals[name] * np.where(TIME < 0.6, gain, 1)}
    with pytest.raises(ValueError, match=r"At 0\.(6|59).*changed its gain.*span="):
        rig.measure(**early)
    rig.assert_right(rig.measure(**early, span=(0.61, np.inf)))


def test_a_long_dead_time_is_no_change(rng):
    u = rig.steady(rng)[0]
    frf = rig.measure(*rig.noisy(rng, u, np.pad(u, (300, 0))[: 8 * N]))
    assert rig.said(frf) == "Dropped 1 period of transient from each record."


def test_a_few_clipped_samples_are_named(rng):
    u, y = rig.noisy(rng, *rig.steady(rng))
    assert "is clipped" in rig.said(rig.measure(u, np.minimum(y, np.sort(y)[-16])))
