import gc
import os

import pytest
import torch
from hypothesis import settings

from camsim.cli import main
from camsim.host import keep_freed_memory

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
keep_freed_memory()
gc.set_threshold(100_000, 20, 20)  # tracing makes so many objects that collecting them often takes much of its time
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def pytest_xdist_setupnodes():
    """The workers already fill the cores, so the libraries that they load get one thread each."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ[name] = "1"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        returned = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert returned == status, out + err
        return out + err

    return run


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))
