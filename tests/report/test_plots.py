import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats

import msjax as ms

HOSTILE = r"$\nosuch{$ <b>"


def labels(legend):
    return [text.get_text() for text in legend.get_texts()]


def drawn(ax):
    """An axes' lines, by their legend entries' colours."""
    legend = ax.get_legend() or ax.figure.legends[0]
    colors = [getattr(handle, "get_color", str)() for handle in legend.legend_handles]
    names = dict(zip(map(str, colors), labels(legend), strict=True))
    return {names.get(str(line.get_color())): line.get_xydata() for line in ax.lines}


def test_bode_draws_data_model_residual_floor_and_bands(resonance):
    frf, fit = resonance
    axes = ms.plot_bode(frf, fit, inputs=[HOSTILE], outputs=["_a", "b"], labels=["_$x$", "fit"])
    axes[0, 0].figure.canvas.draw()
    assert axes.shape == (4, 1)
    assert axes[2, 0].get_title() == f"{HOSTILE} → b"
    omega, response = np.asarray(frf.omega[1:]), np.asarray(frf.response[1:, 1, 0])
    lines = drawn(axes[2, 0])
    np.testing.assert_allclose(lines["_$x$"].T, [omega / (2 * np.pi), 20 * np.log10(abs(response))])
    np.testing.assert_allclose(lines["noise floor"][:, 1], 20 * np.log10(0.02))
    residual = response - np.asarray(fit.model.response(omega))[:, 1, 0]
    np.testing.assert_allclose(lines["residual"][:, 1], 20 * np.log10(abs(residual)))
    assert lines["fit"][:, 1].max() == pytest.approx(20 * np.log10(3), abs=0.1)
    phase = np.radians(drawn(axes[3, 0])["_$x$"][:, 1])
    np.testing.assert_allclose(np.exp(1j * phase[~np.isnan(phase)]), response / abs(response))

    bars, band = axes[2, 0].collections
    tops = 10 ** (np.array(bars.get_segments())[:, 1, 1] / 20)
    np.testing.assert_allclose(tops - abs(response), 0.02 * np.sqrt(np.log(20)))
    outline = band.get_paths()[0].vertices
    top = 10 ** (outline[outline[:, 0] == outline[:, 0].min(), 1].max() / 20)
    expected = abs(fit.model.response(1.0)) + 1.959964 * ms.response_std(fit, 1.0)
    assert top == pytest.approx(float(expected[0, 1, 0]), rel=1e-6)


def test_bode_uses_the_axes_given_and_finds_a_narrow_peak():
    _, ax = plt.subplots()
    model = ms.TransferFunction([1.0], [1.0, 2e-4, 1.0])
    assert ms.plot_bode(model, axes=ax, hz=False)[0, 0] is ax
    x, y = ax.lines[0].get_xydata().T
    assert (x[y.argmax()], y.max()) == pytest.approx((1, 20 * np.log10(5000)), rel=1e-3)
    assert len(plt.get_fignums()) == 1


def test_bode_of_an_output_that_is_zero():
    axes = ms.plot_bode(ms.FRF.from_response([1.0, 2.0], [[1, 0], [2j, 0]]))
    axes[0, 0].figure.canvas.draw()
    assert labels(axes[0, 0].figure.legends[0]) == ["measured"]


def test_pole_ellipse_is_the_confidence_region(resonance):
    _, fit = resonance
    ax = ms.plot_poles(fit, level=0.9, magnify=1, hz=False)
    pole = ms.propagate(fit, lambda model: model.poles()[1])
    offsets = ax.patches[0].get_xy() - [pole.value.real, pole.value.imag]
    distances = (offsets @ np.linalg.inv(pole.covariance()) * offsets).sum(axis=1)
    np.testing.assert_allclose(distances, scipy.stats.chi2.ppf(0.9, 2), rtol=1e-6)
    assert "times too large" in labels(ms.plot_poles(fit, fit.model).get_legend())[-1]


def test_orders(resonance):
    _, fit = resonance
    ax = ms.plot_orders(fit)
    criteria = np.array([candidate.criterion for candidate in fit.candidates])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), criteria - criteria.min())
    assert "chosen: order 2" in labels(ax.get_legend())


def test_excitation_folds_lines_and_marks_overlap():
    u = ms.Multisine(2 * np.pi * np.array([1.0, 3.0, 7.0, 12.0]), [1, 2, 3, 4], 0.0)
    ax = ms.plot_excitation(u, 0.1, inputs=[HOSTILE])
    ax.figure.canvas.draw()
    lines = drawn(ax)
    np.testing.assert_allclose(lines[HOSTILE], [[1, 1], [3, 2], [7, 3], [12, 4]])
    np.testing.assert_allclose(lines["aliases"], [[3, -3], [2, -4]])
    np.testing.assert_allclose(lines["overlap"][:, 0], [3, 3])
    assert lines["Nyquist frequency"][0, 0] == pytest.approx(5)


def test_histogram_counts_what_it_leaves_out():
    values = np.random.default_rng(0).normal(size=(1000, 2))
    values[:30, 1], values[30:50, 1] = np.nan, 1e9
    ax = ms.plot_histogram(values, 1, truth=0, std=1, label=HOSTILE)
    ax.figure.canvas.draw()
    density, edges, _ = ax.patches[0].get_data()
    assert density @ np.diff(edges) == pytest.approx(950 / 970)
    assert labels(ax.get_legend())[0] == "1000 runs, 30 failed, 20 off scale"
    x, y = ax.lines[1].get_xydata().T
    np.testing.assert_allclose(y, scipy.stats.norm.pdf(x))


def test_histogram_of_a_summary():
    study = ms.monte_carlo(lambda key: {"x": jax.random.uniform(key)}, 0, 4000, summary=True)
    ax = ms.plot_histogram(study, "x", bins=4)
    np.testing.assert_allclose(ax.patches[0].get_data()[0], 1, atol=4 * np.sqrt(3 / 4000))
    assert ax.get_xlabel() == "x"


def test_refusals(resonance):
    frf, fit = resonance
    for call, message in [
        (lambda: ms.plot_bode(), "nothing to plot"),
        (lambda: ms.plot_bode(frf, ms.TransferFunction(1.0, [1, 1])), "differ"),
        (lambda: ms.plot_bode(frf, axes=plt.subplots(1, 2)[1][None]), r"\(4, 1\)"),
        (lambda: ms.plot_bode(frf, outputs=["a"]), "must be 2"),
        (lambda: ms.plot_bode(frf, level=95), "level"),
        (lambda: ms.plot_bode(ms.Parametric(lambda p, s: p / s, 1.0)), "give omega"),
        (lambda: jax.jit(ms.plot_poles)(fit.model), "outside jit"),
        (lambda: ms.plot_excitation(frf), "Multisine"),
        (lambda: ms.plot_histogram([np.nan]), "every run failed"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_the_plots_draw_the_set_of_a_cover():
    omega, model = np.geomspace(0.1, 30, 60), ms.TransferFunction([1], [1, 1], delay=0.2)
    cover = ms.cover(model, ms.FRF.from_response(omega, 1.2 * model.response(omega), std=1e-6))
    loop = ms.Loop(cover, ms.TransferFunction([2, 2], [1, 0]))

    def top(ax):
        return 10 ** (ax.collections[0].get_paths()[0].vertices[:, 1].max() / 20)

    bode = ms.plot_bode(cover)[0, 0]
    assert "all plants of the cover" in labels(bode.figure.legends[0])
    assert top(bode) == pytest.approx(1.2, rel=0.01)
    worst = float(loop.worst_sensitivity_peak)
    assert top(ms.plot_sensitivity(loop)) == pytest.approx(worst, rel=1e-3)
    discs = ms.plot_nyquist(loop, omega=omega).collections[0]
    radii = cover.radius(omega) * abs(loop.controller.response(omega)).ravel()
    np.testing.assert_allclose(discs.get_widths(), 2 * radii)
    risky = ms.Loop(cover, 7.5)
    for plot in (ms.plot_nyquist, ms.plot_sensitivity):
        assert "UNSTABLE within the cover" in labels(plot(risky).get_legend())[0]
