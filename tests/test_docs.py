"""The manual's Python blocks run, its links lead somewhere, and its reference is complete."""

import re
import tomllib
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import msjax as ms

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("README", "choosing", "control", "gradients", "loops", "monte-carlo", "uncertainty")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in filter(blocks, PAGES)
    ],
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.S)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"\bms\.([A-Za-z]\w*)", text)) <= set(ms.__all__)


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").iterdir())
    assert sorted(re.findall(r"(?m)^::: msjax\.(\w+)$", text)) == sorted(ms.__all__)


def test_the_readme_and_the_site_lead_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    navigation = (ROOT / "tools" / "site" / "zensical.toml").read_text("utf-8")
    assert [page.name for page in PAGES if f"{page.name})" not in readme] == ["README.md"]
    for page in (ROOT / "docs").rglob("*.md"):
        assert f'"{page.relative_to(ROOT / "docs").as_posix()}"' in navigation


def test_one_version_throughout():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    for name, text in {
        "CHANGELOG.md": f"# Changelog\n\n## {version}\n",
        "CITATION.cff": f"\nversion: {version}\n",
        "README.md": f"msjax-{version}-",
    }.items():
        assert text in (ROOT / name).read_text("utf-8")
