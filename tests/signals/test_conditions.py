import itertools

import jax
import numpy as np
import pytest

import msjax as ms
from tests import reference
from tests.plants import random_multisine

OMEGA = 2 * np.pi * np.array([1, 3]) / 8


def a_matrices(u):
    """Equation `amatrices`."""
    lines = np.asarray(u.amplitude) / 2 * np.exp(1j * np.asarray(u.phase))
    return [np.asarray(u.offset), *lines.swapaxes(0, 1)]


def test_coherence_and_the_consistency_conditions_are_the_papers():
    verdicts = set()
    for seed in range(12):
        u = random_multisine(np.random.default_rng(seed), OMEGA, 3, 12, dc=True)
        check, A = ms.check_experiment(u, 1.0, 8), a_matrices(u)
        norm = np.linalg.norm
        coherence = [
            max(abs(np.vdot(c, d)) / (norm(c) * norm(d)) for c, d in itertools.combinations(a.T, 2))
            for a in A
        ]
        np.testing.assert_allclose(check.coherence, coherence)
        np.testing.assert_allclose(check.excitation, [norm(a, axis=0).min() for a in A])
        assert check.consistent_in_experiments == (2 * max(coherence) < 1)
        verdicts.add(check.consistent_in_experiments)
        # Geršgorin's bound, on which the corollary rests.
        floor = 8 * (1 - 2 * check.coherence) * check.excitation**2
        assert np.linalg.eigvalsh(reference.z_matrix(u, 1.0, 8))[0] >= floor.min()
        leaky = ms.check_experiment(u, 1.0, 9)
        assert leaky.consistent_in_samples and not leaky.consistent_in_experiments
    assert verdicts == {True, False}


def test_overlap_is_exactly_when_z_is_singular():
    for bins in itertools.combinations(range(1, 15), 2):
        u = ms.Multisine(2 * np.pi * np.array(bins) / 6, 1, 0.4, offset=1)
        check = ms.check_experiment(u, 1.0, 12)
        regular = np.linalg.eigvalsh(reference.z_matrix(u, 1.0, 12))[0] > 1e-9
        assert bool(check) == check.no_overlap == check.consistent_in_samples == regular


def test_the_papers_aliasing_example():
    u = ms.Multisine([np.pi, 5 * np.pi], 1, 0, offset=1)
    assert ms.check_experiment(u, 4 / 7, 28).no_overlap
    assert ms.check_experiment(u, 1 / 2, 28).collisions == ((np.pi, 5 * np.pi),)


def test_no_leakage_is_exactly_when_z_is_diagonal():
    u = ms.Multisine(OMEGA, 1, 0.4, offset=1)
    for n in range(5, 26):
        z = reference.z_matrix(u, 1.0, n)
        assert ms.check_experiment(u, 1.0, n).leakage_free == np.allclose(z, np.diag(np.diag(z)))


@pytest.mark.parametrize(("offset", "needed"), [(None, 4), (1, 5)])
def test_the_sample_count(offset, needed):
    u = ms.Multisine(OMEGA, 1, 0, offset)
    assert ms.check_experiment(u, 1.0, needed).enough_samples
    short = ms.check_experiment(u, 1.0, needed - 1)
    assert not short.enough_samples and not short and "too few samples" in repr(short)


def test_dependent_lines_are_named_whatever_the_units():
    phase = np.zeros((2, 2, 2))
    phase[1, 0, 1] = np.pi
    check = ms.check_experiment(ms.Multisine(OMEGA, [[[1e-9, 1e9]]], phase), 1.0, 8)
    assert not check.independent and check.dependent_lines == (OMEGA[1],)
    assert not ms.check_experiment(ms.Multisine(OMEGA, [[[1, 1]]], 0), 1.0, 8).independent


def test_near_misses_warn():
    with pytest.warns(UserWarning, match="nearly overlap.* 1 with 5.28"):
        assert ms.check_experiment(ms.Multisine([1, 2 * np.pi - 1.001], 1, 0), 1.0, 50)
    with pytest.warns(UserWarning, match="nearly dependent at 1 rad/s"):
        assert ms.check_experiment(ms.Multisine([1], 1, [[[0, 0]], [[0, 1e-3]]]), 1.0, 50)


def test_bad_input_is_named():
    u = ms.Multisine(OMEGA, 1, 0)
    with pytest.raises(ValueError, match="dt must be positive"):
        ms.check_experiment(u, -1, 8)
    with pytest.raises(ValueError, match="must be a Multisine"):
        ms.check_experiment(np.ones(8), 1, 8)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda u: ms.check_experiment(u, 1, 8))(u)
