import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

from msjax import _cache as cache
from msjax.cli.main import main

# A command that compiles one function, and prints how often the cache had it.
PROGRAM = """
import sys, jax, numpy as np
from msjax.cli.main import main

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

@main.command()
def work():
    jax.jit(lambda x: x + 1)(np.ones(3))
    print(events.count("/jax/compilation_cache/cache_hits"))

main()
"""


@pytest.mark.skipif(
    sys.platform == "win32", reason="the folder is named otherwise, and has no mode"
)
@pytest.mark.slow
def test_a_later_command_reuses_compiled_code(tmp_path, pytestconfig):
    def hits():
        outside = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "MSJAX_"))}
        settings = {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(pytestconfig.rootpath)}
        command = [sys.executable, "-c", PROGRAM, "work"]
        done = subprocess.run(command, env=outside | settings, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return int(done.stdout)

    assert [hits(), hits()] == [0, 1]
    assert (tmp_path / "msjax").stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_a_script_reuses_a_study_even_if_it_has_compiled_before_it_asks(tmp_path):
    script = f"""
import jax, msjax as ms
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
key = jax.random.key(0)
ms.use_cache({str(tmp_path / "new")!r})
ms.monte_carlo(jax.random.normal, key, 100)
print(events.count("/jax/compilation_cache/cache_misses"))
"""
    misses = [int(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2)]
    assert misses[0] > 0 == misses[1]


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the cache would set, with the user's folder in a temporary one."""
    updates = {}
    monkeypatch.setattr(cache.jax.config, "update", updates.__setitem__)
    monkeypatch.setattr(cache, "_user_folder", lambda: tmp_path)
    return updates


@pytest.mark.parametrize(
    ("flags", "variable", "used"),
    [([], None, True), (["--no-cache"], None, False), ([], "1", False)],
)
def test_the_cache_can_be_turned_off(tmp_path, settings, flags, variable, used):
    CliRunner().invoke(main, [*flags, "design", "--help"], env={"MSJAX_NO_CACHE": variable})
    assert (tmp_path / "msjax").exists() == ("jax_compilation_cache_dir" in settings) == used


def test_a_folder_that_cannot_be_made_only_turns_the_cache_off(tmp_path, settings):
    (tmp_path / "msjax").write_text("a file is in the way")
    result = CliRunner().invoke(main, ["design", "--help"], env={"MSJAX_NO_CACHE": None})
    assert result.exit_code == 0 and "jax_compilation_cache_dir" not in settings
    with pytest.raises(OSError):
        cache.use_cache()


def test_the_oldest_entries_are_deleted(tmp_path, settings, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 25)
    folder = tmp_path / "msjax"
    folder.mkdir()
    for age, name in enumerate(["b-cache", "c-cache", "a-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1000 - age, 1000 - age))
    cache.use_cache()
    assert sorted(path.name for path in folder.iterdir()) == ["b-cache", "c-cache", "notes.txt"]
