"""Names and units, from a file to every table, plot and export; and frames in and out."""

import subprocess
import sys

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.text import Text

import msjax as ms

PLANT = ms.Modal([30, 80], 0.05, [[1, 0.5], [-0.4, 0.9]], [[1e3, -300], [500, 800]])
LABELS = ("left", "right"), ("tip", "root"), ("V", "V"), ("mm", "m/s")


def labels(x):
    return x.inputs, x.outputs, x.input_units, x.output_units


@pytest.fixture(scope="module")
def frames():
    u = ms.design_multisine(np.pi * np.arange(2, 41), n_inputs=2)
    x = np.asarray(ms.simulate(ms.block([[np.eye(2)]]), u, 0.01, 800))
    y = np.asarray(ms.simulate(PLANT, u, 0.01, 800, noise_cov=1e-4, key=0))
    titles = ["left [V]", "right [V]", "tip [mm]", "root [m/s]"]
    return [pd.DataFrame(np.c_[a, b], columns=titles) for a, b in zip(x, y, strict=True)]


@pytest.fixture(scope="module")
def frf(frames):
    return ms.measure_frf([x.iloc[:, :2] for x in frames], [x.iloc[:, 2:] for x in frames], 0.01)


@pytest.fixture(scope="module")
def fit(frf):
    return ms.identify(frf, 4, structure="modal")


def test_from_files_to_the_loop(frames, frf, fit, tmp_path):
    records = []
    for k, table in enumerate(frames):
        table.to_csv(tmp_path / f"{k}.csv", index=False)
        records.append(ms.read(tmp_path / f"{k}.csv", fs=100))
    pd.testing.assert_frame_equal(records[1].to_pandas().reset_index(drop=True), frames[1])
    read = ms.measure_frf(*([x.select(*names) for x in records] for names in LABELS[:2]), 0.01)
    np.testing.assert_allclose(read.response, frf.response, rtol=1e-9)
    loop = ms.Loop(fit, 0.01 * np.eye(2))
    for x in (read, frf, fit, fit.model, ms.fit(frf, PLANT), ms.reduce(fit, 2), loop, 2 * fit):
        assert labels(x) == LABELS
    assert labels(ms.discretize(fit, 0.01)) == labels(jax.jit(lambda x: x)(fit.model)) == LABELS
    assert loop.closed_loop.inputs == loop.closed_loop.outputs == LABELS[1]


def test_a_traced_fit_can_be_carried_on_from_a_start_without_names(frf):
    def refit(model):
        return jax.lax.scan(lambda x, _: (ms.fit(frf, x).model, None), model, length=2)[0]

    assert jax.eval_shape(refit, PLANT).inputs is None


def test_a_name_picks_the_channel_that_its_index_does(frf, fit):
    assert labels(entry := fit["root", "left"]) == (("left",), ("root",), ("V",), ("m/s",))
    assert entry(3j)[0, 0] == pytest.approx(complex(fit(3j)[1, 0]))
    assert labels(frf.select(outputs=["root"], inputs=["left"])) == labels(entry)
    with pytest.raises(ValueError, match="tip"):
        fit["middle", 0]


def test_channels_in_another_order_are_refused(fit):
    swapped = ms.block([[np.eye(2)]]).with_names(["root", "tip"], ["left", "right"])
    for connect in (ms.Loop, ms.series):
        with pytest.raises(ValueError, match="order"):
            connect(fit, swapped)
    with pytest.raises(ValueError, match="order"):
        ms.block([[fit[0, :]], [fit[1, ::-1]]])


def test_the_columns_of_a_frame_are_picked_by_name(frames, fit):
    expected = ms.simulate(fit, frames[0].values[:, :2], 0.01)
    np.testing.assert_array_equal(ms.simulate(fit, frames[0].iloc[:, ::-1], 0.01), expected)


def test_tables(frf, fit):
    rows = frf.to_pandas().query("output == 'root' and input == 'right'")
    np.testing.assert_array_equal(rows["response"], frf.response[:, 1, 1])
    assert set(rows["unit"]) == {"m/s/V"}
    np.testing.assert_array_equal(fit.to_pandas()["std"], fit.std)
    modes = fit.modes().to_pandas()
    np.testing.assert_allclose(modes["hz"], np.array([30, 80]) / (2 * np.pi), rtol=1e-3)
    assert "shape at tip" in modes


def test_plots(frf, fit):
    def texts(axes):
        return " ".join(x.get_text() for x in np.ravel(axes)[0].figure.findobj(Text))

    for axes in (ms.plot_bode(frf, fit), ms.plot_bode(fit.model)):
        assert all(name in texts(axes) for name in (*LABELS[0], *LABELS[1], "mm"))
    assert "tip" in texts(ms.plot_nyquist(ms.Loop(fit, 0.01 * np.eye(2))))
    plt.close("all")


def test_exports(frf, fit, tmp_path):
    theirs = ms.to_control(fit)
    assert (theirs.input_labels, theirs.output_labels) == tuple(map(list, LABELS[:2]))
    assert labels(ms.from_control(theirs))[:2] == LABELS[:2]
    assert ms.from_control(control.rss(2, 2, 2)).inputs is None
    for x in (frf, fit, fit.model, ms.discretize(fit, 0.01)):
        ms.save(tmp_path / "saved.json", x)
        assert labels(ms.load(tmp_path / "saved.json")) == LABELS
    ms.save_mat(tmp_path / "fit.mat", fit)
    assert "m/s" in str(scipy.io.loadmat(tmp_path / "fit.mat"))


def test_pandas_is_optional():
    code = (
        "import sys; sys.modules['pandas'] = None; import msjax as ms\n"
        "ms.FRF.from_response([1.0, 2.0], [1, 2j]).to_pandas()"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError" in error and "pip install" in error
