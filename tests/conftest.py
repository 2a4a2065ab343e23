import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

DATA = Path(os.environ.get("MSJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of third-party measurements, which the repository does not hold."""
    if not DATA.is_dir():
        stop = pytest.fail if os.environ.get("MSJAX_REQUIRE_DATA") else pytest.skip
        stop(f"no measurements in {DATA}: docs/real-data.md says where to get them; set MSJAX_DATA")
    return DATA
