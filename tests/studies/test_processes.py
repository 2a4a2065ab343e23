"""Several devices, several processes, and a kill, each against a plain study on one device."""

import contextlib
import ipaddress
import json
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

HERE = Path(__file__).parent


@contextlib.contextmanager
def launch(*arguments):
    # Without proxies or JAX settings from outside, all traffic stays on loopback.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith(("JAX_", "XLA_"))
    }
    environment.update(JAX_PLATFORMS="cpu", PYTHONPATH=str(HERE.parents[1]))
    command = [sys.executable, HERE / "study_process.py", *map(str, arguments)]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def outcome(process, path):
    assert process.wait(timeout=200) == 0
    return pickle.loads(path.read_bytes())


def assert_same(found, expected):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), found, expected)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    with launch("reference", folder) as process:
        return outcome(process, folder / "reference")


@pytest.mark.slow
def test_four_devices_agree_with_one_and_resume_a_killed_study(reference, tmp_path):
    with launch("stall", tmp_path) as process:
        assert process.stdout.readline() == "writing\n"
        process.kill()
    with np.load(tmp_path / "study.npz") as file:
        assert 0 < json.loads(str(file["header"]))["points"][0]["done"] < 1501
    with launch("four_devices", tmp_path) as process:
        assert_same(outcome(process, tmp_path / "four_devices"), reference)


@pytest.mark.slow
def test_two_processes_agree_with_one(reference, tmp_path):
    try:
        addresses = [entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)]
    except socket.gaierror:
        addresses = []
    if not (addresses and all(ipaddress.ip_address(a).is_loopback for a in addresses)):
        pytest.skip("JAX's collectives bind to the host name, which does not resolve to loopback")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with (
        launch("two_processes", tmp_path, port, 0) as first,
        launch("two_processes", tmp_path, port, 1) as second,
    ):
        for rank, process in enumerate([first, second]):
            *results, refusal = outcome(process, tmp_path / f"two_processes-{rank}")
            assert_same(results, list(reference))
            assert "the processes differ in: key." in refusal
    assert [path.name for path in tmp_path.glob("*.npz")] == ["study0.npz"]
