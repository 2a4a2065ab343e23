"""Responses in UFF, Touchstone, MAT and NPZ files."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import pyuff
import scipy.io

import msjax as ms

HZ = 5.0 * np.arange(1, 41)
G = 1 / (1 - (HZ / 70) ** 2 + 0.2j * HZ / 70)
MATRIX = G[:, None, None] * np.array([[1, 2], [3, 4], [5, 6]])


def check(frf, response, rtol=1e-9):
    np.testing.assert_allclose(frf.omega, 2 * np.pi * HZ)
    assert frf.response.shape == response.shape
    np.testing.assert_allclose(frf.response, response, rtol)


def uff(path, pairs, kinds=(4,), title="FRF", coherence=1 + 0 * HZ, axis=(18, "", "")):
    sets = [
        pyuff.prepare_58(
            binary=0, func_type=kind, id1=title.format(r, q), rsp_ent_name="Plate",
            ref_ent_name="Plate", rsp_node=r, rsp_dir=3, ref_node=q, ref_dir=-1, x=HZ,
            data=coherence if kind == 6 else G * (r + 20 * q) * (kind - 3), abscissa_spacing=1,
            abscissa_spec_data_type=axis[0], abscissa_axis_units_lab=axis[1] or "NONE",
            ordinate_spec_data_type=12, orddenom_spec_data_type=13,
            ord_data_type=4 if kind == 6 else 6, num_pts=40, abscissa_min=5.0, abscissa_inc=5.0,
        )
        for r, q in pairs
        for kind in kinds
    ]  # fmt: skip
    sets = [x | {"abscissa_axis_lab": axis[2] or "NONE"} for x in sets]
    pyuff.UFF(str(path)).write_sets(sets, mode="add")
    return path


@pytest.mark.parametrize(
    ("n_y", "n_u", "options"),
    [
        (3, 2, {}),
        (1, 11, {}),
        (6, 1, {"kinds": (2, 4, 6)}),
        (2, 1, {"title": "Frequency Response {},{}"}),
    ],
)
def test_uff_points_make_the_matrix(tmp_path, n_y, n_u, options):
    rows, columns = np.arange(1, n_y + 1), np.arange(1, n_u + 1)
    pairs = [(int(r), int(q)) for q in columns for r in rows]
    frf = ms.read_frf(uff(tmp_path / "a.uff", pairs, **options))
    check(frf, G[:, None, None] * (rows[:, None] + 20 * columns))
    assert (frf.outputs[-1], frf.inputs[-1]) == (f"{n_y}+Z", f"{n_u}-X")


def test_uff_entries_that_are_missing_or_not_wanted(tmp_path):
    frf = ms.read_frf(uff(tmp_path / "a.uff", [(1, 1), (2, 1), (2, 2)]))
    np.testing.assert_array_equal(frf.measured[0], [[True, False], [True, True]])
    check(ms.read_frf(tmp_path / "a.uff", "2+Z"), G[:, None, None] * [[22, 42]])


@pytest.mark.parametrize(
    ("axis", "hertz", "warning"),
    [
        ((18, "kHz", ""), 1000, None),
        ((0, "rad/s", ""), 0.5 / np.pi, None),
        ((18, "", "Frequency (kHz)"), 1000, None),
        ((19, "", ""), 1 / 60, "60 rpm to 1 Hz"),
        ((18, "CPM", ""), 1 / 60, "60 rpm to 1 Hz"),
        ((0, "", "RPM"), 1 / 60, "60 rpm to 1 Hz"),
        ((17, "Hz", ""), 1, "marked as time"),
        ((0, "", ""), 1, "read as Hz"),
    ],
)
def test_a_uff_abscissa_is_converted(tmp_path, axis, hertz, warning):
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        frf = ms.read_frf(uff(tmp_path / "a.uff", [(1, 1)], axis=axis))
    np.testing.assert_allclose(frf.omega, 2 * np.pi * hertz * HZ)


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ((17, "", ""), "over time.*`input` and `output`"),
        ((20, "", ""), "over order.*shaft's speed"),
        ((1, "", "Order"), "over order"),
        ((8, "", ""), "over the data type 8.*over Hz"),
        ((18, "s", ""), "over 's'"),
    ],
)
def test_a_uff_abscissa_that_is_no_frequency_is_refused(tmp_path, axis, message):
    with pytest.raises(ValueError, match=message):
        ms.read_frf(uff(tmp_path / "a.uff", [(1, 1)], axis=axis))


def test_lines_of_low_coherence_weigh_less(tmp_path):
    low = (HZ > 100) & (HZ < 150)
    plain, weighted = (
        ms.read_frf(uff(tmp_path / f"{k}.uff", [(1, 1)], kinds, coherence=0.999 - 0.7 * low))
        for k, kinds in enumerate([(4,), (4, 6)])
    )
    ratio = np.ravel(plain._noise.weight / weighted._noise.weight)
    assert ratio[low].min() > 3 * np.median(ratio[~low])
    assert "coherence" in " ".join(weighted.notes) and "coherence" not in " ".join(plain.notes)


@pytest.mark.parametrize("suffix", [".uff", ".ufb"])
def test_binary_uff_with_a_code_page(tmp_path, suffix):
    def dataset(node, ref):
        raw = MATRIX[:, node - 1, ref - 1].astype("<c16").tobytes()
        points = "".join(f" {'NONE':10s}{x:10d}{3:4d}" for x in (node, ref))
        lines = ["NONE"] * 5 + [f"{4:5d}{0:10d}{0:5d}{0:10d}{points}"]
        lines += [f"{6:10d}{40:10d}{1:10d}{5:13.5E}{5:13.5E}{0:13.5E}"]
        for kind, unit in ((18, "Hz"), (12, "m/s²"), (13, "N"), (0, "NONE")):
            lines += [f"{kind:10d}{0:5d}{0:5d}{0:5d} {'NONE':20s} {unit:20s}"]
        head = f"    -1\n    58b{1:6d}{2:6d}{11:12d}{len(raw):12d}{0:6d}{0:6d}{0:12d}{0:12d}\n"
        return (head + "".join(f"{x:80s}\n" for x in lines)).encode("cp1252") + raw + b"    -1\n"

    path = tmp_path / f"a{suffix}"
    path.write_bytes(b"".join(dataset(i, j) for j in (1, 2) for i in (1, 2, 3)))
    check(ms.read_frf(path), MATRIX)
    assert ms.read(path, encoding="cp1252").units[1] == "(m/s²)/(N)"


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("form", ["RI", "DB"])
def test_touchstone(tmp_path, n, form):
    S = G[:, None, None] * np.arange(1, n * n + 1).reshape(n, n) / 100
    lines = ["! made up", f"# GHz S {form} R 50"]
    # The format lists two ports by column, and more by row, with a line for each row.
    for hz, rows in zip(HZ, S.mT.reshape(-1, 1, 4) if n == 2 else S, strict=True):
        pairs = (rows.real, rows.imag)
        if form == "DB":
            pairs = 20 * np.log10(abs(rows)), np.degrees(np.angle(rows))
        text = "\n".join(" ".join(map(str, np.ravel(x, "F"))) for x in zip(*pairs, strict=True))
        lines.append(f"{hz / 1e9} {text}")
    (path := tmp_path / f"a.s{n}p").write_text("\n".join(lines) + "\n")
    check(ms.read_frf(path), S)
    check(ms.read_frf(path, f"S{n}1"), S[:, -1:, :1])


TWO_PORTS = "[Version] 2.0\n# HZ S RI\n[Number of Ports] 2\n"
IMPEDANCE = "[Version] 2.0\n# HZ Z RI R 50\n[Number of Ports]"
ROW = "1 1 0 2 0 3 0 4 0"
TRIANGLE = "[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Matrix Format] Lower\n"


@pytest.mark.parametrize(
    ("name", "text", "S"),
    [
        # Relative to the reference, a load of a third of it has Z = 1/3 and Y = 3.
        ("a.s1p", "# HZ Y RI R 50\n1 3 0", [[-0.5]]),
        ("a.s1p", "# HZ Z RI R 75\n1 3 0", [[0.5]]),
        ("a.s1p", "# RI R 50 Hz ! in any order\n1 0.3 0.1", [[0.3 + 0.1j]]),
        ("a.ts", "[Version] 2.0\n# HZ Y RI R 50\n[Number of Ports] 1\n1 0.06 0", [[-0.5]]),
        ("a.ts", f"{TWO_PORTS}[Matrix Format] Upper\n1 1 0 2 0 3 0", [[1, 2], [2, 3]]),
        ("a.ts", f"{TWO_PORTS}[Two-Port Data Order]\n21_12\n{ROW}", [[1, 3], [2, 4]]),
        # HFSS gives the reference in a remark, here 25 Ω, or as the diagonal of a matrix.
        ("a.ts", f"{IMPEDANCE} 1\n1 75 0\n! Gamma ! 0 1\n! Port Impedance25 0", [[0.5]]),
        ("a.ts", f"{IMPEDANCE} 1\n1 75 0\n! Port impedance is 25 0", [[0.2]]),
        (
            "a.ts",
            f"{IMPEDANCE} 2\n[Matrix Format] Lower\n1 75 0 0 0 75 0\n"
            "! Port Impedance 25 0 1 0\n! 1 0 75 0",
            [[0.5, 0], [0, 0]],
        ),
        ("a.ts", f"[Version] 2.0\n# HZ S RI\n{TRIANGLE}1 1 0 2 0 3 0", [[1, 2], [2, 3]]),
    ],
)
def test_rarer_forms_of_touchstone(tmp_path, name, text, S):
    (tmp_path / name).write_text(text + "\n")
    frf = ms.read_frf(tmp_path / name)
    np.testing.assert_allclose(frf.omega, 2 * np.pi)
    np.testing.assert_allclose(frf.response[0], S, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s2p", "# HZ S RI\n" + "".join(f"{k}{' 1' * 8}\n" for k in (2, 3, 1)), "step back"),
        ("a.ts", "[Version] 2.0\n#\n[Number of Ports] 1\n[Number of Frequencies] 2\n1 1 1", "1 of"),
    ],
)
def test_touchstone_loses_no_rows(tmp_path, name, text, message):
    (tmp_path / name).write_text(text + "\n")
    with pytest.raises(ValueError, match=message):
        ms.read_frf(tmp_path / name)


@pytest.mark.parametrize(
    "remark",
    [
        *("not 21_12", "Port impedance is 50 ohm", "Port Impedance 75 0", "Gamma is 1", "1 2 3"),
        *(
            "Port[9] = x",
            "padded\0",
            "# GHz Z MA",
            "[Number of Ports] 3",
            "[Begin Information]",
            "long " * 4000,
        ),
    ],
    ids=lambda x: x[:24],
)
@pytest.mark.parametrize("kind", ["S", "Z"])
def test_no_remark_changes_a_touchstone_file(tmp_path, remark, kind):
    lines = ["[Version] 2.0", f"# Hz {kind} RI R 50", "[Number of Ports] 2"]
    lines += ["[Two-Port Data Order] 12_21", "[Reference] 2", "2", "[Mixed-Mode Order] S1 S2"]
    lines += ["[Begin Information]", "# 4", "[Number of Frequencies] 7", "[End Information]"]
    lines += ["[Number of Frequencies] 1", "[Network Data]", "1 1 0 2 0", "3 0 4 0", "[End]"]
    (path := tmp_path / "a.txt").write_text("".join(f"! {remark}\n{x}!{remark}\n" for x in lines))
    S = np.array([[1, 2], [3, 4]])
    if kind == "Z":
        S = (S - 2 * np.eye(2)) @ np.linalg.inv(S + 2 * np.eye(2))
    np.testing.assert_allclose(ms.read_frf(path).response[0], S)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("[Two-Port Data Order] 21-12", "12_21 or 21_12"),
        ("[Matrix Format] Diagonal", "full or lower or upper"),
        ("[Begin Information]", r"close it with \[End Information\]"),
    ],
)
def test_a_faulty_touchstone_keyword_is_refused(tmp_path, lines, message):
    (tmp_path / "a.ts").write_text(f"{TWO_PORTS}{lines}\n{ROW}\n")
    with pytest.raises(ValueError, match=message):
        ms.read_frf(tmp_path / "a.ts")


def test_a_missing_data_order_is_announced(tmp_path):
    (tmp_path / "a.ts").write_text(f"{TWO_PORTS}{ROW}\n")
    with pytest.warns(UserWarning, match="no data order"):
        np.testing.assert_array_equal(ms.read_frf(tmp_path / "a.ts").response[0], [[1, 3], [2, 4]])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["a.s2p", "a.ntwk", "a.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    trap = Trap(tmp_path / "sprung")
    if name == "a.npz":
        np.savez(tmp_path / name, f_Hz=HZ, G=np.array([trap] * 40))
    else:
        (tmp_path / name).write_bytes(pickle.dumps(trap, protocol=0))
    with pytest.raises(ValueError, match=name):
        ms.read_frf(tmp_path / name)
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("variables", "response"),
    [
        ({"f_Hz": HZ, "G": G}, MATRIX[:, :1, :1]),
        ({"omega": 2 * np.pi * HZ[:, None], "H": np.moveaxis(MATRIX, 0, 2)}, MATRIX),
        ({"f_Hz": HZ, "H": MATRIX}, MATRIX),
        ({"f_Hz": HZ, "H": G, "cross_spectrum": G / HZ}, MATRIX[:, :1, :1]),
        ({"f_Hz": HZ, "mag_dB": 20 * np.log10(abs(G)), "phase_rad": np.angle(G)}, G[:, None, None]),
        *(
            ({"Frequency": HZ * k, "ResponseData": G[None, None], "FrequencyUnit": unit}, G)
            for k, unit in ((2 * np.pi, "rad/TimeUnit"), (2 * np.pi, "rad/s"), (1e-3, "kHz"))
        ),
    ],
)
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_arrays(tmp_path, variables, response, suffix):
    path = tmp_path / f"a{suffix}"
    scipy.io.savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)
    check(ms.read_frf(path), response.reshape(*response.shape, *[1] * (3 - response.ndim)))


def test_entries_pick_a_variable(tmp_path):
    np.savez(tmp_path / "a.npz", f_Hz=HZ, H=G, cross_spectrum=2 * G)
    assert "Left out 'cross_spectrum'" in " ".join(ms.read_frf(tmp_path / "a.npz").notes)
    check(ms.read_frf(tmp_path / "a.npz", "cross_spectrum"), 2 * G[:, None, None])


@pytest.mark.parametrize("std", [None, abs(MATRIX) / 7])
def test_what_msjax_saved_reads_back(tmp_path, std):
    frf = ms.FRF.from_response(2 * np.pi * HZ, MATRIX, std)
    ms.save_mat(tmp_path / "a.mat", frf)
    ms.save(tmp_path / "a.json", frf)
    for name in ("a.mat", "a.json"):
        check(found := ms.read_frf(tmp_path / name), MATRIX)
        np.testing.assert_allclose(found.std, frf.std)
