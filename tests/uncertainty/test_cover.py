"""A cover holds the plant behind its measurements, and is no larger than it needs to be."""

import jax
import numpy as np
import pytest
import scipy.stats

import msjax as ms

OMEGA = np.linspace(0.1, 30, 600)
BETWEEN = np.linspace(0.1, 30, 6001)
MODEL = ms.TransferFunction([1], [1, 1], delay=0.1)


def mode(rate, damping, height):
    return ms.TransferFunction([2 * damping * height * rate**2], [1, 2 * damping * rate, rate**2])


def measured(plant, std, seed=0, omega=OMEGA, change=0.0):
    response, rng = np.asarray(plant.response(omega)), np.random.default_rng(seed)
    noise = std * (rng.normal(size=(*response.shape, 2)) @ [1, 1j]) / 2**0.5
    return ms.FRF.from_response(omega, response + noise + change, std=std + 0 * abs(response))


def error_of(plant, omega=BETWEEN):
    return np.linalg.norm(plant.response(omega) - MODEL.response(omega), 2, axis=(1, 2))


def test_it_holds_a_missed_resonance_at_its_level():
    plant, runs = MODEL + mode(12, 0.02, 0.1), 200
    covers = (ms.cover(MODEL, measured(plant, 0.01, seed)) for seed in range(runs))
    misses = sum(not x.contains(plant, BETWEEN).all() for x in covers)
    assert misses <= scipy.stats.binom.ppf(0.999, runs, 0.05)


def test_it_is_tight_where_the_error_is_known_and_averages_the_noise_elsewhere():
    plant = MODEL + mode(12, 0.05, 0.2)
    radius, error = ms.cover(MODEL, measured(plant, 0.002)).radius(BETWEEN), error_of(plant)
    assert error.max() <= radius.max() < 1.15 * error.max()
    # Single lines would give 3.1 σ and the noise itself, for all 600 at once.
    assert np.median(ms.cover(MODEL, measured(MODEL, 0.01)).radius(BETWEEN)) < 0.016


def test_a_higher_level_gives_a_larger_set():
    low, high = (ms.cover(MODEL, measured(MODEL, 0.01), x).radius(OMEGA) for x in (0.5, 0.999))
    assert (high > low).all()


def test_understated_noise_is_found_from_the_scatter():
    frf = measured(MODEL, 0.01)
    honest, modest = (
        np.median(ms.cover(MODEL, ms.FRF.from_response(OMEGA, frf.response, x)).radius(OMEGA))
        for x in (0.01, 1e-4)
    )
    assert modest == pytest.approx(honest, rel=0.15)


def test_one_wild_line_is_named_and_dropped_unless_it_is_kept():
    spike = 0.5 * (np.arange(600) == 300)[:, None, None]
    clean, spoilt = (measured(MODEL, 0.01, change=x) for x in (0, spike))
    cover = ms.cover(MODEL, spoilt)
    np.testing.assert_allclose(cover.radius(OMEGA), ms.cover(MODEL, clean).radius(OMEGA), rtol=0.3)
    assert f"1 wild line, at {OMEGA[300] / (2 * np.pi):.5g} Hz" in str(cover)
    assert ms.cover(MODEL, spoilt, wild_lines="keep").radius(OMEGA[[300]]) > 0.5


def test_it_holds_several_units_that_were_measured_at_other_lines():
    units = [0.8 * MODEL, MODEL + mode(8, 0.05, 0.1)]
    lines = [OMEGA, np.geomspace(0.1, 30, 400)]
    frfs = [measured(x, 0.002, omega=omega) for x, omega in zip(units, lines, strict=True)]
    both = ms.cover(MODEL, frfs)
    assert all(both.contains(x, BETWEEN).all() for x in units)
    assert not ms.cover(MODEL, frfs[0]).contains(units[1], BETWEEN).all()


def test_the_units_of_the_channels_do_not_matter():
    model = ms.Modal([5, 15], 0.1, [[1, 0.5], [-0.4, 0.9]], [[1, -0.3], [0.5, 0.8]])
    frf = measured(1.05 * model, 0.003)
    rows, columns = np.diag([1e-6, 1e3]), np.diag([1e4, 1.0])
    scaled = ms.FRF.from_response(OMEGA, rows @ frf.response @ columns, rows @ frf.std @ columns)

    def entries(cover):
        left, right = (np.diagonal(x, axis1=1, axis2=2) for x in cover.weights(OMEGA))
        return abs(left[:, :, None] * right[:, None])

    other = ms.cover(ms.series(ms.series(columns, model), rows), scaled)
    np.testing.assert_allclose(entries(other), rows @ entries(ms.cover(model, frf)) @ columns, 1e-3)


def test_outside_the_band_it_does_what_its_notes_say():
    model = ms.TransferFunction([1], [1, 0])
    cover = ms.cover(model, measured(1.1 * model, 1e-6))
    assert cover.band == (0.1, 30) and "Below that band" in str(cover)
    share = cover.radius([1e-4, 1e-2, 100, 1e4]) * np.array([1e-4, 1e-2, 100, 1e4])
    np.testing.assert_allclose(share[:2], 0.1, rtol=0.05)
    assert ((share[2:] > 1) & (share[2:] < 2)).all()


@pytest.mark.slow
def test_the_radius_has_the_derivative_of_finite_differences():
    frf = measured(MODEL + mode(12, 0.05, 0.2), 0.002, omega=OMEGA[::4])

    def size(gain):
        return ms.cover(gain * MODEL, frf).radius([1.0, 12.0, 60.0]).sum()

    assert jax.grad(size)(1.1) == pytest.approx(
        float((size(1.1001) - size(1.0999)) / 2e-4), rel=1e-3
    )
    with pytest.raises(ValueError, match="outside jit and vmap"):
        jax.jit(size)(1.1)


def test_bad_arguments_are_named(tmp_path):
    frf = measured(MODEL, 0.01)
    for call, words in [
        (lambda: ms.cover(frf, frf), "a fit or a model first"),
        (lambda: ms.cover(ms.block([[MODEL, MODEL]]), frf), "pick the same channels"),
        (lambda: ms.cover(MODEL, frf, 95), "level"),
        (lambda: ms.cover(MODEL, measured(MODEL, 0.01, omega=OMEGA[:2])), "at least 3 lines"),
        (lambda: ms.cover(MODEL, frf).contains(MODEL), "give omega"),
        (lambda: ms.Loop(MODEL, 1.0).robust_margin, r"Loop\(cover"),
        (lambda: ms.save(tmp_path / "x.json", ms.cover(MODEL, frf)), "the cover's fit"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize(
    ("n_lines", "rate", "damping", "gain"),
    [(60, 7.3, 0.002, 0.01), (60, 3.1, 0.005, 0.05), (200, 7.3, 0.002, 0.01), (60, 11, 0.01, 0.02)],
)
def test_it_holds_a_light_mode_of_which_the_lines_show_only_the_flanks(
    n_lines, rate, damping, gain
):
    plant = MODEL + mode(rate, damping, gain / (2 * damping))
    cover = ms.cover(MODEL, measured(plant, 1e-3, omega=np.geomspace(0.1, 60, n_lines)))
    assert cover.contains(plant, rate * np.linspace(0.9, 1.1, 401)).all()
    assert cover.radius([rate])[0] < 10 * error_of(plant, [rate])[0]


def test_it_keeps_its_level_if_the_noise_is_not_stated():
    plant, runs, omega = 1.1 * MODEL, 400, np.geomspace(0.05, 60, 200)
    responses = (measured(plant, 1e-3, seed, omega).response for seed in range(runs))
    covers = (ms.cover(MODEL, ms.FRF.from_response(omega, x)) for x in responses)
    misses = sum(not x.contains(plant, omega).all() for x in covers)
    assert misses <= scipy.stats.binom.ppf(0.99, runs, 0.05)
