"""The tutorials run and show what they say, and the site builds from them without a warning."""

import re

import numpy as np
import pytest

from tools.site import pages, tutorials


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("manual")


@pytest.fixture(scope="module")
def ran(folder):
    """The variables that each tutorial ends with."""
    return {x.stem: tutorials.render(x, folder / "docs" / "tutorials") for x in tutorials.SCRIPTS}


def test_the_study_reaches_the_bound(ran):
    table = ran["monte_carlo_study"]["table"]
    # Over 2000 runs a standard deviation is known to 1.6 %, and a coverage to 0.5 points.
    np.testing.assert_allclose(table.scatter[:3], table.bound[:3], rtol=0.06)
    np.testing.assert_allclose(table.coverage[:3], 0.95, atol=0.02)


def test_the_physical_parameters_are_found(ran):
    fit, truth = (ran["physical_parameters"][name] for name in ("fit", "truth"))
    error = fit.model.theta - np.array([truth[name] for name in fit.model.parameter_names])
    assert (abs(error) < 3.5 * fit.std).all() and fit.p_value > 0.01


def test_the_derivative_of_the_tuned_bandwidth_leads_to_a_better_experiment(ran):
    found = ran["controller_tuning"]
    slopes, bandwidth = np.asarray(found["slopes"]), found["bandwidth"]
    assert found["true_peak"] <= 1.5 and found["after"] > found["before"]
    # The total power is fixed, and the radius has corners that a finite step may pass.
    step = 0.03 * slopes / abs(slopes).max()
    assert abs(slopes.sum()) < 1e-6
    assert (bandwidth(step) - bandwidth(-step)) / 2 == pytest.approx(slopes @ step, rel=0.1)


def test_the_circle_ends_with_a_better_model_and_a_sound_controller(ran):
    found = ran["whole_circle"]
    (flat, designed), after = found["seconds"], found["after"]
    assert designed < flat / 1.5 and after.std < 0.006 and found["true_peak"] <= 1.6
    assert abs(after.value - found["peak"](found["plant"])) < 3 * after.std


def test_the_site_has_plots_maths_a_reference_and_a_search(ran, folder):
    site = pages.build(folder)

    def page(name):
        return (site / name / "index.html").read_text("utf-8")

    assert all(page(f"tutorials/{name}").count("<img") >= 2 for name in ran)
    assert all((site / "tutorials" / f"{name}.ipynb").exists() for name in ran)
    assert '<math xmlns="http://www.w3.org/1998/Math/MathML" display="block">' in page("methods")
    assert 'id="msjax.Fit.modes"' in page("reference/fitting")
    assert "whiten" not in re.findall(r'id="msjax\.FRF\.(\w+)"', page("reference/responses"))
    assert "sanathanan_koerner" in (site / "search.json").read_text("utf-8")
