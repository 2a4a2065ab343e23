"""Exchanges between the processes of a `jax.distributed` job. A lone process needs none."""

import hashlib
from collections.abc import Callable

import jax
import numpy as np

# Convention: a limit on memory, of 64 MB for what one exchange puts on a device.
GATHER_BYTES = 2**26


def gather(arrays: list[np.ndarray]) -> list[list[np.ndarray]]:
    """The arrays of every process, in order of process. Shapes and types must agree."""
    if jax.process_count() == 1:
        return [arrays]
    from jax.experimental import multihost_utils

    # Pack the arrays as bytes, so that one exchange carries all, and JAX does not cut 64-bit types
    # to 32 bits.
    packed = np.concatenate([as_bytes(array) for array in arrays])
    ends = np.cumsum([array.nbytes for array in arrays])[:-1]
    # An exchange passes through a device's memory, so a large one goes in pieces.
    step = max(GATHER_BYTES // jax.process_count(), 1)
    rows = np.empty((jax.process_count(), len(packed)), np.uint8)
    for start in range(0, len(packed), step):
        rows[:, start : start + step] = multihost_utils.process_allgather(packed[start:][:step])
    return [
        [from_bytes(part, like) for part, like in zip(np.split(row, ends), arrays, strict=True)]
        for row in rows
    ]


def as_bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


def from_bytes(data: np.ndarray, like: np.ndarray) -> np.ndarray:
    return data.view(like.dtype).reshape(like.shape)


def smallest(*numbers: int) -> list[int]:
    """The least value that any process gives for each number."""
    return np.min([part for (part,) in gather([np.array(numbers)])], axis=0).tolist()


def require_same(settings: dict[str, object]) -> None:
    """Raise in every process unless all were given the same settings."""
    digests = [hashlib.sha256(repr(value).encode()).digest() for value in settings.values()]
    first, *others = gather([np.frombuffer(digest, np.uint8) for digest in digests])
    differing = [
        name for i, name in enumerate(settings) if any((o[i] != first[i]).any() for o in others)
    ]
    if differing:
        raise ValueError(
            f"the processes differ in: {', '.join(differing)}. Call monte_carlo with the same "
            "arguments in each; it shares the runs out itself"
        )


def from_first(read: Callable[[], bytes]) -> bytes:
    """What `read` returns in process 0, in every process."""
    if jax.process_count() == 1:
        return read()
    from jax.experimental import multihost_utils

    data = np.frombuffer(read() if jax.process_index() == 0 else b"", np.uint8)
    size = int(gather([np.array(data.size)])[0][0])
    if size == 0:
        return b""
    return multihost_utils.broadcast_one_to_all(np.resize(data, size)).astype(np.uint8).tobytes()
