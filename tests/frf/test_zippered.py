"""Several inputs in one experiment, each on its own lines, and other FRFs with gaps."""

import jax
import numpy as np
import pytest
import scipy.stats

import msjax as ms

DT, N = 1e-3, 1000
OMEGA = 2 * np.pi * np.arange(5, 201, 3)
PLANT = ms.Modal(
    2 * np.pi * np.array([37.0, 112.0]),
    [0.02, 0.01],
    [[1, -0.4], [0.5, 0.9]],
    [[1, 0.5], [-0.3, 0.8]],
)
COV = np.array([[1, 0.5], [0.5, 2]]) * 1e-2


def frf_of(key=0, n_samples=N, m=1, plant=PLANT, noise_cov=COV):
    u = ms.design_multisine(OMEGA, 2, n_experiments=m, zippered=True)
    y = ms.simulate(plant, u, DT, n_samples, noise_cov=COV, key=key)
    return u, y, ms.estimate_frf(u, y, DT, noise_cov=noise_cov)


def test_the_design_deals_the_lines_in_turn_at_the_wanted_rms():
    u = ms.design_multisine(OMEGA, 3, rms=[1, 2, 3], zippered=True)
    assert u.n_experiments == 1 and ms.check_experiment(u, DT, N)
    np.testing.assert_allclose(np.std(u.sample(DT, N)[0], axis=0), [1, 2, 3])
    np.testing.assert_array_equal(np.argmax(u.amplitude[0], axis=1), np.arange(66) % 3)
    few = ms.design_multisine(OMEGA[:6], 2, zippered=True)
    assert ms.check_experiment(ms.minimize_crest_factor(few), DT, N)
    for bad in ({"omega": OMEGA[:2]}, {"omega": OMEGA, "offset": 1}):
        with pytest.raises(ValueError, match="at least 3 lines and no offset"):
            ms.design_multisine(n_inputs=3, zippered=True, **bad)


@pytest.mark.parametrize(("n_samples", "m"), [(N, 1), (N, 3), (777, 1), (777, 2)])
def test_the_estimate_is_least_squares_on_each_line_s_own_input(n_samples, m):
    u, y, frf = frf_of(0, n_samples, m)
    own = (np.asarray(u.amplitude) * np.exp(1j * np.asarray(u.phase))).sum(axis=2)
    waves = own[:, None] * np.exp(1j * np.outer(DT * np.arange(n_samples), OMEGA))
    A = np.concatenate([waves.real, -waves.imag], axis=2).reshape(-1, 132)
    solution = np.linalg.lstsq(A, np.reshape(y, (-1, 2)))[0]
    variance = np.diag(np.linalg.inv(A.T @ A)).reshape(2, 66).sum(axis=0)
    at = np.arange(66), slice(None), np.arange(66) % 2
    np.testing.assert_allclose(np.asarray(frf.response)[at], solution[:66] + 1j * solution[66:])
    np.testing.assert_allclose(np.asarray(frf.std)[at] ** 2, np.outer(variance, np.diag(COV)))
    assert frf.valid and frf.measured[at].all() and frf.measured.sum() == 132
    np.testing.assert_array_equal(np.isnan(frf.response), ~frf.measured)
    np.testing.assert_array_equal(np.isnan(frf.std), ~frf.measured)
    assert np.isfinite(np.diag(frf.covariance())).sum() == 264
    # The FRF is still a sufficient statistic.
    other = PLANT.with_theta(PLANT.theta * 1.001)
    gain = ms.prediction_error(other, u, y, DT, COV) - ms.prediction_error(PLANT, u, y, DT, COV)
    assert ms.ml_cost(frf, other) - ms.ml_cost(frf, PLANT) == pytest.approx(gain)


@pytest.mark.mostly_slow("auto")
@pytest.mark.parametrize("errors", ["auto", "robust"])
def test_identified_modes_scatter_as_stated(errors):
    u, z, chances, robust = ms.design_multisine(OMEGA, 2, zippered=True), [], [], 0
    for key in range(40):
        fit = ms.identify(ms.sample_frf(key, PLANT, u, DT, N, COV), 4, errors=errors)
        modes = fit.modes()
        z += [(modes.frequency - PLANT.frequencies) / modes.frequency_std]
        z += [(modes.damping - PLANT.damping) / modes.damping_std]
        chances.append(float(fit.p_value))
        robust += bool(fit.robust)
    # The mean of 160 squares has a standard deviation of 0.11.
    assert 0.67 < np.mean(np.square(z)) < 1.4
    assert scipy.stats.kstest(chances, "uniform").pvalue > 1e-3
    assert robust == 40 if errors == "robust" else robust <= 3


@pytest.mark.parametrize("n_samples", [N, 777])
def test_order_and_delay_are_found(n_samples):
    parts = PLANT.frequencies, PLANT.damping, PLANT.output_shapes, PLANT.input_shapes
    frf = frf_of(1, n_samples, plant=ms.Modal(*parts, delay=0.011), noise_cov=None)[2]
    fit = ms.identify(frf, max_order=10, delay="auto")
    np.testing.assert_allclose(fit.modes().frequency, PLANT.frequencies, rtol=1e-3)
    assert abs(fit.model.delay - 0.011) < min(3 * fit.std[-1], 1e-3) and fit.p_value > 1e-3


def test_a_fit_has_the_information_of_the_design():
    u, _, frf = frf_of()
    fixed = ["input_shapes[0,0]", "input_shapes[1,1]"]
    fit = ms.fit(frf, PLANT, fixed=fixed, errors="noise")
    free = ~np.isin(PLANT.parameter_names, fixed)
    information = np.asarray(ms.fisher_information(fit.model, u, DT, N, COV))[free][:, free]
    np.testing.assert_allclose(fit.std[free], np.diag(np.linalg.inv(information)) ** 0.5, rtol=1e-6)
    assert fit.dof == 264 - 10


@pytest.mark.slow
def test_traced_amplitudes_and_a_traced_search():
    def frequencies(rms):
        u = ms.design_multisine(OMEGA, 2, rms=rms, zippered=True)
        return ms.identify(ms.sample_frf(0, PLANT, u, DT, N, COV), 4).model.poles().imag.max()

    value, slope = jax.value_and_grad(frequencies)(1.0)
    # The search on the host stops within a thousandth of a standard error, which is 0.02 rad/s.
    assert value == pytest.approx(float(frequencies(1.0)), abs=2e-5)
    assert slope == pytest.approx(float(frequencies(1.001) - frequencies(0.999)) / 0.002, rel=1e-3)


def test_a_list_may_mix_zippered_whole_and_partial_data():
    whole = ms.sample_frf(2, PLANT, ms.design_multisine(OMEGA[::4] * 2, 2), DT, N, COV)
    flags = np.random.default_rng(0).random((66, 2, 2)) < 0.6
    flags[:, 0, 0] = True
    partial = ms.FRF.from_response(OMEGA, PLANT.response(OMEGA), 0.1, measured=flags)
    frfs = [frf_of()[2], whole, partial]
    fit = ms.identify(frfs, 4, feedthrough=False)
    assert fit.dof == 264 + 17 * 8 + 2 * flags.sum() - 16
    assert fit.cost == pytest.approx(sum(ms.ml_cost(x, fit.model) for x in frfs))
    assert fit.cost < ms.ml_cost(frfs, PLANT)


@pytest.mark.parametrize(("size", "stated"), [(0.02, True), (0.02, False), (1e-6, True)])
def test_an_entry_that_was_never_measured_follows_from_the_others(size, stated):
    options = {"std": size} if stated else {"weight": "auto"}
    rng, truth = np.random.default_rng(0), np.asarray(PLANT.response(OMEGA))
    data = truth + size * rng.normal(size=(*truth.shape, 2)) @ [1, 1j] / 2**0.5
    data[:, 1, 0] = np.nan
    frf = ms.FRF.from_response(OMEGA, data, measured=~np.isnan(data), **options)
    fit = ms.identify(frf, max_order=8)
    error = np.abs(fit.model.response(OMEGA) - truth)
    assert len(fit.model.A) == 4 and error.max() < 5 * size
    with pytest.raises(ValueError, match="NaN"):
        ms.FRF.from_response(OMEGA, data, **options)


def test_a_study_does_not_take_the_gaps_for_failures():
    u = ms.design_multisine(OMEGA, 2, zippered=True)
    runs = ms.monte_carlo(lambda key: ms.sample_frf(key, PLANT, u, DT, N, COV), 0, 400)
    scatter = np.var(runs.response, axis=0)[runs.measured]
    assert np.mean(scatter / np.asarray(runs.std)[0][runs.measured] ** 2) == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize("summary", [False, True])
def test_a_study_with_gaps_is_summarised_and_resumed(tmp_path, summary):
    u = ms.design_multisine(OMEGA[:4], 2, zippered=True)

    def study(n_runs, cov=COV, **options):
        def trial(key):
            return ms.sample_frf(key, PLANT, u, DT, N, cov)

        return ms.monte_carlo(trial, 0, n_runs, **options)

    options = {"summary": summary, "checkpoint": tmp_path / "study"}
    study(100, **options)
    found, expected = study(200, **options), np.mean(study(200).response, axis=0)
    mean = found.mean.response if summary else np.mean(found.response, axis=0)
    np.testing.assert_allclose(mean, expected)
    with pytest.raises(ValueError, match="computes other values"):
        study(300, 4 * COV, **options)


def test_an_optimised_design_stays_zippered():
    u = ms.design_multisine(OMEGA[::4], 2, rms=[1, 2], zippered=True)
    fixed = ["input_shapes[0,0]", "input_shapes[1,1]"]
    best = ms.optimize_multisine(PLANT, u, DT, N, COV, fixed=fixed)
    np.testing.assert_array_equal(best.amplitude > 0, u.amplitude > 0)
    np.testing.assert_allclose(np.std(best.sample(DT, N)[0], axis=0), [1, 2])
    free = ~np.isin(PLANT.parameter_names, fixed)
    before, after = (
        np.linalg.slogdet(np.asarray(ms.fisher_information(PLANT, x, DT, N, COV))[free][:, free])[1]
        for x in (u, best)
    )
    assert after > before + 5


def test_the_lipschitz_constant_counts_only_measured_entries():
    u = ms.design_multisine([1.0, 2.0, 3.0, 4.0], 2, zippered=True)
    plant, fixed = ms.StateSpace([[-1]], [[1, 2]], [[1]]), ["A", "C", "D"]
    # Each column of J is 1/(1 + iω) at its own input's lines, and their mirror images.
    expected = 0.5 * np.sqrt(2 * (1 / 5 + 1 / 17))
    assert ms.lipschitz_constant(plant, u, 0.5, fixed=fixed) == pytest.approx(expected)


def test_a_plot_leaves_out_an_entry_that_was_never_measured():
    flags = np.broadcast_to([[True, True], [False, True]], (66, 2, 2))
    frf = ms.FRF.from_response(OMEGA, PLANT.response(OMEGA), 0.1, measured=flags)
    sizes = [len(ax.lines[0].get_xdata()) for ax in ms.plot_bode(frf).flat if ax.lines]
    assert sorted(sizes) == [0] * 2 + [66] * 6
    np.testing.assert_array_equal(ms.frf_ellipses(frf).contains(frf.response), flags)
    with pytest.raises(ValueError, match="response"):
        ms.frf_ellipses(frf).contains(np.where(flags, np.nan, 0))


def test_files_keep_the_gaps(tmp_path):
    u, _, frf = frf_of(0, 777)
    for name, saved in {"u": u, "frf": frf}.items():
        ms.save(tmp_path / f"{name}.json", saved)
    again = ms.load(tmp_path / "frf.json")
    np.testing.assert_array_equal(again.std, frf.std)
    assert ms.ml_cost(again, PLANT) == ms.ml_cost(frf, PLANT)
    assert ms.check_experiment(ms.load(tmp_path / "u.json"), DT, N)


def test_what_needs_the_whole_matrix_says_so():
    frf = frf_of()[2]
    for call in (
        lambda: ms.interpolate_frf(frf, [1.0], DT),
        lambda: ms.Loop(frf, PLANT),
        lambda: ms.Loop(jax.tree.map(lambda x: np.stack([x, x]), frf), PLANT),
        lambda: ms.to_control(frf),
    ):
        with pytest.raises(ValueError, match=r"every entry at every line.*identify"):
            call()
