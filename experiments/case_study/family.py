"""Case 2: with three parameters and one line, a whole family has the greatest likelihood."""

import numpy as np

import msjax as ms
from experiments.case_study.distribution import OMEGA, experiment, measure


def report(figure):
    frf, omega = measure(0, 60), np.geomspace(0.02, 30, 300)
    family = ms.interpolate_lmfd(frf, 1, 1)
    members = [family.member(L) for L in np.linspace(-4, 4, 17)]
    curves = [(model, {"color": "0.8", "linewidth": 0.8}) for model in members]
    curves[0][1]["label"] = "members, L from −4 to 4"
    curves.append((experiment()[0], {"color": "k", "linestyle": "--", "label": "true system"}))
    for name, label in (("num[1]", "$b_1 = 0$"), ("num[0]", "$b_0 = 0$")):
        members.append(family.with_zeros(name))
        curves.append((members[-1], {"label": label}))
        yield f"{name} = 0: {members[-1]}"
    parts = {
        "magnitude (dB)": lambda g: 20 * np.log10(np.abs(g)),
        "phase (degrees)": lambda g: np.angle(g, deg=True),
    }
    measured = np.ravel(frf.response)
    for axes, (name, part) in zip(figure.subplots(1, 2), parts.items(), strict=True):
        for model, style in curves:
            axes.semilogx(omega, part(np.ravel(model.response(omega))), **style)
        axes.plot(OMEGA, part(measured), "C3o", label="estimated FRF")
        axes.set(xlabel="ω (rad/s)", ylabel=name)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    miss = max(np.abs(np.ravel(model.response(OMEGA)) - measured).max() for model in members)
    yield f"largest miss of the FRF over {len(members)} members: {miss:.1e}"
