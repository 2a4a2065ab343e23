import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np

import msjax as ms
from msjax._pytree import replace
from msjax.report import findings


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(tmp_path, resonance):
    frf, fit = resonance
    names = ["<script>x</script>", "$a_$ 力\x00{{7*7}}"]
    study = {"gain": np.random.default_rng(0).normal(size=(50, 1))}
    ms.write_report(
        tmp_path / "r.html", frf, fit, u=ms.design_multisine(frf.omega[1:]), dt=0.2, study=study,
        title="</title><i>", inputs=['"><u>'], outputs=names,
    )  # fmt: skip
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "i", "u"}
    assert "<script>x</script>, $a_$ 力 {{7*7}}" in page.text
    assert all(link.startswith("data:") for link in page.links)
    pictures = [
        "".join(ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).itertext())
        for link in page.links[1:]
    ]
    expected = [
        '"><u> → $a_$ 力 {{7*7}}',
        "imaginary part",
        "order 2",
        "stable",
        "aliases",
        "gain[0]",
    ]
    assert all(words in picture for words, picture in zip(expected, pictures, strict=True))
    assert "1.59" in page.text  # 10 rad/s
    assert "Warnings" not in page.text


def test_cautions_name_what_is_wrong(resonance):
    frf, fit = resonance
    wrong = replace(fit, cost=100.0 * fit.dof, status=np.int32(1))
    modes = fit.modes()._replace(pole=np.array([1 + 50j]), frequency=np.array([50.0]))
    text = " ".join(findings.fit_cautions([frf], wrong, modes))
    for words in ("before it converged", "10 times the noise", "unstable", "outside the band"):
        assert words in text
    drowned = ms.FRF.from_response([1.0, 2.0], [1.0, 1.0], [0.1, 5.0])
    assert "50 % of the response" in findings.frf_cautions(drowned)[0]


def test_sixty_outputs_get_a_summed_response_shapes_and_a_stabilisation_diagram(tmp_path):
    rng, omega = np.random.default_rng(0), np.linspace(1, 40, 60)
    plant = ms.Modal([10.0, 25.0], [0.02, 0.02], rng.normal(size=(2, 60)), [[1], [1]])
    response = plant.response(omega) + 0.1 * rng.normal(size=(60, 60, 1))
    frf = ms.FRF.from_response(omega, response)
    fit = ms.identify(frf, max_order=6)
    ms.write_report(tmp_path / "r.html", frf, fit)
    page = Page(tmp_path / "r.html")
    pictures = "".join(base64.b64decode(x.partition(",")[2]).decode() for x in page.links[1:])
    assert len(page.links) <= 6 and pictures.count('id="axes_') < 16
    assert all(x in pictures for x in ("summed response", "mode shapes", "stable"))
