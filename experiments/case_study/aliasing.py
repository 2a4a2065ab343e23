"""`fig_nyquist`: lines above the Nyquist frequency do no harm unless they overlap."""

import numpy as np

import msjax as ms

OMEGA = np.array([np.pi, 5 * np.pi])
PERIODS = {"4/7": 4 / 7, "1/2": 1 / 2}


def check(dt):
    """Assumption 2 for the paper's input, over 28 samples: whole periods at either `dt`."""
    return ms.check_experiment(ms.Multisine(OMEGA, [1.0, 0.6], 0, offset=0.7), dt, 28)


def report(figure):
    lines, sizes = np.concatenate([[0], OMEGA, -OMEGA]) / np.pi, [0.7, 0.5, 0.3, 0.5, 0.3]
    for axes, (name, dt) in zip(figure.subplots(1, 2, sharey=True), PERIODS.items(), strict=True):
        images = (lines[:, None] + 2 / dt * np.arange(-4, 5)).round(9)
        places, which = np.unique(images.ravel(), return_inverse=True)
        heights = np.bincount(which, np.repeat(sizes, images.shape[1]))
        axes.axvspan(-1 / dt, 1 / dt, color="0.9", label="fundamental band")
        axes.stem(places, heights, basefmt=" ", label="sampled")
        axes.vlines(lines, 0, sizes, "k")
        axes.plot(lines, sizes, "k^", label="continuous")
        verdict = "no overlap" if check(dt).no_overlap else "π and 5π overlap"
        axes.set(xlim=(-6.3, 6.3), ylim=(0, 1.1), xlabel="ω/π", title=f"h = {name}: {verdict}")
        yield f"h = {name}: no_overlap = {check(dt).no_overlap}"
    figure.axes[0].set_ylabel("magnitude")
    figure.axes[0].legend(ncols=3, fontsize=8, loc="upper center")
