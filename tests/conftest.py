import os
from pathlib import Path

import pytest

# This chooses Triton's interpreter, and must come before any library imports Triton.
import tests.kernels.devices  # noqa: F401


@pytest.fixture(scope="session")
def data():
    """The folder of real cohorts, which are not part of the project."""
    if not os.environ.get("NRR_DATA"):
        pytest.skip("NRR_DATA does not name the folder of real cohorts")
    return Path(os.environ["NRR_DATA"])
