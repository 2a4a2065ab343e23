import pytest

from msjax.studies import programs


@pytest.fixture
def compilations(monkeypatch):
    """An entry for each program that a study compiles."""
    calls, original = [], programs.compile_batches
    monkeypatch.setattr(programs, "compile_batches", lambda *a: calls.append(1) or original(*a))
    return calls


@pytest.fixture
def asked(monkeypatch):
    """The ranges of runs that studies compute."""
    ranges, original = [], programs.results_in_order
    monkeypatch.setattr(
        programs, "results_in_order", lambda *a: ranges.append(a[2]) or original(*a)
    )
    return ranges


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"
