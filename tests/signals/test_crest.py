import numpy as np
import pytest

import msjax as ms


def by_brute_force(u, fundamental, n=40_000):
    time = np.arange(n) * (2 * np.pi / fundamental / n)
    phasors = np.asarray(u.amplitude) * np.exp(1j * np.asarray(u.phase))
    x = (np.exp(1j * np.outer(time, u.omega)) @ phasors).real
    x = x if u.offset is None else x + np.asarray(u.offset)[:, None]
    return np.abs(x).max(axis=1) / np.sqrt((x**2).mean(axis=1))


def information(u):
    phasors = np.asarray(u.amplitude) * np.exp(1j * np.asarray(u.phase))
    return np.einsum("mla,mlb->lab", phasors, phasors.conj())


def test_crest_factor_sees_between_the_samples():
    assert ms.crest_factor(ms.Multisine(3.0, 2.0, 0.1)) == pytest.approx(np.sqrt(2), rel=1e-4)
    assert ms.crest_factor(ms.Multisine(np.arange(1, 9), 1.0, 0.0)) == pytest.approx(4)
    u = ms.design_multisine(0.3 * np.array([4, 6, 9, 35]), 2, offset=0.5)
    np.testing.assert_allclose(ms.crest_factor(u), by_brute_force(u, 0.3), rtol=1e-4)


@pytest.mark.mostly_slow("random")
@pytest.mark.parametrize("phases", ["random", "schroeder"])
def test_a_flat_multisine_of_100_lines(phases):
    u = ms.minimize_crest_factor(ms.design_multisine(0.7 * np.arange(1, 101), phases=phases))
    print(f"\n{phases}: {by_brute_force(u, 0.7).item():.3f}")
    assert by_brute_force(u, 0.7) < 1.405  # docs/signal-design.md says 1.40 and 1.39.


def test_experiments_stay_orthogonal_and_realisations_distinct():
    lines = np.arange(1.0, 21)
    u = ms.design_multisine(lines, 3, n_experiments=7, spectrum=lines**-0.3, rms=[1, 1e-6, 1e3])
    low = ms.minimize_crest_factor(u)
    size = np.sqrt(information(u).diagonal(axis1=1, axis2=2).real)
    normalised = information(low) / (size[:, :, None] * size[:, None, :])
    np.testing.assert_allclose(normalised, np.broadcast_to(np.eye(3), (20, 3, 3)), atol=1e-12)
    np.testing.assert_array_equal(low.amplitude, u.amplitude)
    assert ms.crest_factor(low).max() < 1.8 < ms.crest_factor(u).min()
    assert np.abs(np.exp(1j * (low.phase[0] - low.phase[3])).mean(axis=0)).max() < 0.8


def test_any_design_keeps_its_singular_values():
    phase = np.random.default_rng(0).uniform(0, 7, (3, 10, 2))
    u = ms.Multisine(np.arange(1, 11), 1.0, phase)
    low = ms.minimize_crest_factor(u)
    np.testing.assert_allclose(*(np.linalg.eigvalsh(information(x)) for x in (u, low)))
    assert ms.crest_factor(low).max() < 0.9 * ms.crest_factor(u).max()


def test_equal_phases_are_escaped_and_a_silent_input_is_left_alone():
    amplitude = np.eye(2)[:, None, :] * np.ones((1, 15, 1))
    crest = ms.crest_factor(ms.minimize_crest_factor(ms.Multisine(np.arange(1, 16), amplitude, 0)))
    assert (np.diag(crest) < 1.55).all() and np.isnan(crest[0, 1])


def test_lines_without_a_period_are_refused():
    with pytest.raises(ValueError, match="frequency_grid"):
        ms.crest_factor(ms.Multisine([1, np.sqrt(2), np.e, np.pi], 1.0, 0.0))
