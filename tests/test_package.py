import ast
import re
import subprocess
import sys
from pathlib import Path

import msjax as ms

LAYERS = [
    *("transforms", "signals", "models", "frf", "records", "fitting", "uncertainty", "loops"),
    *("design", "tuning", "studies", "io", "report", "cli"),
]
ROOT = Path(ms.__file__).parent


def test_imports_run_one_way():
    for path in ROOT.rglob("*.py"):
        top = path.relative_to(ROOT).parts[0]
        if top in ("__init__.py", "__main__.py"):
            continue
        allowed = LAYERS[: LAYERS.index(top) + 1] if top in LAYERS else ["transforms"]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            modules = [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for parts in (module.split(".") for module in modules):
                if parts[0] == "msjax":
                    assert parts[1].startswith("_") or parts[1] in allowed, (path, parts)


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    program = """
import sys, jax
before = dict(jax.config.values)
import msjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not jax._src.xla_bridge.backends_are_initialized()
heavy = {"matplotlib", "optax", "jinja2", "click", "scipy.stats", "scipy.signal", "h5py", "control"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT.parent)


def test_only_the_frf_knows_its_noise_model():
    for path in ROOT.rglob("*.py"):
        if path.is_relative_to(ROOT / "frf"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                owner = ast.unparse(node.value)
                assert node.attr not in ("_noise", "_level") or owner == "self", (path, node.lineno)
                assert node.attr != "source" or not owner.endswith("level"), (path, node.lineno)


def test_no_folder_has_more_than_fifteen_modules():
    sizes = {p.parent: len([*p.parent.glob("*.py")]) - 1 for p in ROOT.rglob("__init__.py")}
    assert {folder.name: n for folder, n in sizes.items() if n > 15} == {}


def test_each_numeric_constant_says_where_its_value_comes_from():
    """The comment may stand above a run of constants with no blank line between them."""
    unexplained = []
    for path in ROOT.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.parse(text).body:
            values = getattr(getattr(node, "value", None), "elts", [getattr(node, "value", None)])
            if isinstance(node, ast.Assign) and any(map(is_number, values)):
                above = "\n".join(text.splitlines()[: node.end_lineno]).rpartition("\n\n")[2]
                if not re.search(r"#.*\b(Derived|Tried|Convention)\b", above):
                    unexplained.append(f"{path.relative_to(ROOT)}:{node.lineno}")
    assert unexplained == []


def is_number(node):
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return all(is_number(x) for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr))
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)
