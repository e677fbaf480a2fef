"""NumPy's BLAS serves only the oracles. On one thread it leaves the other cores to the other workers."""

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController


@pytest.fixture(autouse=True, scope="session")
def oracles_on_one_thread():
    pools = ThreadpoolController()
    own = [pool["filepath"] for pool in pools.info() if f"{np.__name__}.libs" in pool["filepath"]]
    with pools.select(filepath=own).limit(limits=1):
        yield
