import numpy as np
import pytest

import msjax as ms
from experiments.coverage import CASES, LAG, LAG_DT, LAG_INPUT, RESONANT, bound_ratio, measure

RUNS = 20_000
SAMPLING_ERROR = (0.9 * 0.1 / RUNS) ** 0.5
# Close lines in a short record, so that the errors are far from circular.
SHORT = ms.design_multisine([0.5, 1.3, 2.9], 2, offset=0.5)


@pytest.mark.mostly_slow("True")
@pytest.mark.parametrize("known", [True, False])
def test_ellipses_and_bounds_cover(known):
    case = (RESONANT, SHORT, 0.4, 10, CASES["2×2, N = 15, Σ estimated"][4], known)
    truth = RESONANT.response([0, *np.asarray(SHORT.omega)])

    def trial(key):
        frf = measure(key, *case)
        each, joint = (ms.frf_ellipses(frf, 0.9, simultaneous=s) for s in (False, True))
        bound = ms.model_error_bound(frf, RESONANT, 0.9)
        assert each.exact and bound.exact
        # The model is the truth, so what is left of the bound must hold the estimate's error.
        error = abs(frf.response - truth)
        inside = bound.weighted >= 2 * ms.ml_cost(frf, RESONANT) ** 0.5
        entries = (bound.entrywise >= 2 * error).all()
        return each.contains(truth), joint.contains(truth).all(), inside, entries

    each, joint, inside, entries = ms.monte_carlo(trial, 0, RUNS)
    np.testing.assert_allclose(each.mean(axis=0), 0.9, atol=4 * SAMPLING_ERROR)
    assert 0.9 < joint.mean() < 0.97
    assert inside.mean() == pytest.approx(0.9, abs=4 * SAMPLING_ERROR) and entries[inside].all()
    ellipses = ms.frf_ellipses(measure(0, *case))
    ratio = np.asarray(ellipses.minor) / np.asarray(ellipses.major)
    assert (ratio[0] == 0).all() and 0 < ratio[1].max() < 0.7


def test_whole_periods_give_circles_and_a_segment_at_dc():
    frf = ms.sample_frf(0, LAG, LAG_INPUT, LAG_DT, 20, 0.25)
    ellipses, std = ms.frf_ellipses(frf, 0.95), np.ravel(frf.std)
    radii = std * [1.959964, np.log(20) ** 0.5]
    np.testing.assert_allclose(np.ravel(ellipses.major), radii, rtol=1e-6)
    np.testing.assert_allclose(np.ravel(ellipses.minor), radii * [0, 1], rtol=1e-6)


def test_the_bound_after_a_fit_is_tight_in_case_study_three():
    median, mean, held = bound_ratio(RUNS)
    # The figures of docs/accuracy.md.
    assert (median, mean) == pytest.approx((1.46, 1.52), abs=0.01)
    assert held == pytest.approx(0.989, abs=0.002)


def test_bode_data_without_std_are_refused():
    frf = ms.FRF.from_response([1, 2], [1, 1j])
    with pytest.raises(ValueError, match="give std"):
        ms.frf_ellipses(frf)
    with pytest.raises(ValueError, match="give std"):
        ms.model_error_bound(frf, LAG)
