"""Hum, spurs and clipping."""

import numpy as np
import pytest

import msjax as ms
from tests import rig
from tests.rig import FS, LINES, N


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("size", [0.005, 0.05, 0.17])
def test_pickup_on_the_input_is_no_line(rng, size):
    (u, y), hum = rig.noisy(rng, *rig.steady(rng)), rig.tone(60, 8 * N)
    frf = rig.measure(u + size * hum, y + 0.02 * hum)
    rig.assert_right(frf, periods=8)
    assert np.divide(frf.measurement.interference, 2 * np.pi) == pytest.approx([60])
    assert frf.measurement.noise == "white"


def test_distortion_and_spurs_in_the_input_are_no_lines(rng):
    """Spurs bridge the step from the lines down to a floor of distortion."""
    hz = np.arange(1, 200, 2)
    x = rig.steady(rng, hz, 20 * N)[0]
    x += 3e-3 * x**2 + 1e-3 * x**3
    spurs = sum(
        a * rig.tone(f, 20 * N) for a, f in [(0.03, 250), (0.01, 150), (4e-3, 300), (2e-3, 50)]
    )
    y = rig.from_rest(x) + 0.01 * rng.normal(size=len(x)) + spurs
    frf = rig.measure(x + spurs + 1e-4 * rng.normal(size=len(x)), y)
    rig.assert_right(frf, hz, periods=15)


def test_a_force_that_drops_out_at_the_resonances_keeps_its_lines(rng):
    x = np.fft.irfft(np.fft.rfft(rig.steady(rng)[0]) / (1 + 0.5 * rig.plant(np.arange(4001) / 8)))
    y = np.fft.irfft(np.fft.rfft(x) * rig.plant(np.arange(4001) / 8))
    np.testing.assert_allclose(rig.hertz(rig.measure(*rig.noisy(rng, x, y))), LINES)


@pytest.mark.parametrize(
    ("hz", "size"), [([50], 0.05), ([50, 125], 0.003), ([125], 0.02), ([77], 0.05)]
)
def test_a_line_that_hum_falls_on_is_left_out(rng, hz, size):
    u, y = rig.noisy(rng, *rig.steady(rng))
    y += sum(size * rig.tone(f, 8 * N) for f in hz)
    with pytest.warns(UserWarning, match=f"hum or a spur falls, at {hz[0]}"):
        frf = ms.measure_frf(u, y, 1 / FS)
    rig.assert_right(frf, np.setdiff1d(LINES, hz), periods=8)
    rig.assert_two_modes(frf)
    assert len(rig.measure(u, y, interference="keep").omega) == len(LINES)


@pytest.mark.parametrize("damping", [0.02, 0.002])
def test_a_mode_at_the_mains_frequency_is_no_hum(rng, damping):
    def truth(hz):
        return rig.plant(hz) + 0.02 / (1 - (hz / 50) ** 2 + 2j * damping * hz / 50)

    x = rig.steady(rng)[0]
    y = np.fft.irfft(np.fft.rfft(x) * truth(np.arange(4001) / 8))
    rig.assert_right(rig.measure(*rig.noisy(rng, x, y)), truth=truth, periods=8)


@pytest.mark.parametrize("transient", ["auto", "drop"])
@pytest.mark.parametrize("change", ["hum", "warming"])
def test_what_does_not_die_out_is_no_transient(rng, change, transient):
    u, y = rig.noisy(rng, *rig.steady(rng, n=30 * N))
    y += 0.02 * rig.tone(50.02, 30 * N) if change == "hum" else y * np.linspace(0, 1e-3, 30 * N)
    frf = rig.measure(u, y, transient=transient)
    assert frf.measurement.n_periods == (30,)
    assert set(LINES) - set(rig.hertz(frf).round()) == ({50} if change == "hum" else set())


@pytest.mark.parametrize("wander", [0, 0.02])
@pytest.mark.parametrize("n_periods", [2, 3, 20])
def test_strong_hum_between_the_lines_is_subtracted(rng, wander, n_periods):
    u, y = rig.noisy(rng, *rig.steady(rng, n=n_periods * N))
    time = np.arange(len(y)) / FS
    phase = 2 * np.pi * (60.37 * time + wander * np.sin(time / 3) * 3)
    frf = rig.measure(u, y + 0.5 * np.sin(phase) + 0.1 * np.sin(3 * phase))
    assert "Removed a steady tone" in rig.said(frf) and frf.measurement.skipped_periods == 0
    rig.assert_right(frf, rig.hertz(frf), periods=0.5 * n_periods)
    assert len(frf.omega) >= len(LINES) - 2


@pytest.mark.parametrize("level", [2.0, 2.5])
def test_clipping_is_named(rng, level):
    u, y = rig.noisy(rng, *rig.steady(rng))
    rail = level * y.std()
    share = 100 * np.mean(abs(y) > rail)
    both = np.c_[y, np.clip(y, -rail, rail)]
    assert f"Channel 1 of y is clipped: {share:.2g} % of its" in rig.said(rig.measure(u, both))
    assert "Channel 0 of u is clipped" in rig.said(rig.measure(np.minimum(u, level), y))


@pytest.mark.parametrize("hz", [LINES, [7.0], [125.0]])
@pytest.mark.parametrize("step", [1e-9, 0.02, 0.2])
def test_a_coarse_converter_is_not_clipping(rng, hz, step):
    u, y = np.round(np.array(rig.noisy(rng, *rig.steady(rng, np.array(hz)))) / step) * step
    assert "clipped" not in rig.said(rig.measure(u, y, period=N))


def test_a_spur_as_large_as_a_line_far_above_the_band(rng):
    (u, y), spur = rig.noisy(rng, *rig.steady(rng)), 0.17 * rig.tone(FS / 4, 8 * N)
    rig.assert_right(rig.measure(u + spur, y + spur), periods=8)


def test_harmonics_of_hum_among_a_few_lines(rng):
    hz = np.array([3, 8, 21, 55, 144, 377])
    (u, y), hum = (
        rig.noisy(rng, *rig.steady(rng, hz)),
        0.06 * rig.tone(150, 8 * N) + 0.02 * rig.tone(250, 8 * N),
    )
    np.testing.assert_allclose(rig.hertz(rig.measure(u + hum, y + hum)), hz)


def test_quantisation_without_noise_is_named(rng):
    u, y = np.round(np.tile(rig.steady(rng, n=N), 4) * 512) / 512
    assert "far too small" in rig.said(rig.measure(u, y, noise="white"))
