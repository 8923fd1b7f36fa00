"""Settings for pytest that the notebooks and the tests share."""

import os
import tempfile
from functools import partial

import nbval.kernel
import pytest
import zmq
from hypothesis import HealthCheck, settings
from jupyter_client import KernelManager


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="try many more densities and seeds")


def pytest_configure(config):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run in parallel
    settings.register_profile(
        "seeded",
        max_examples=1500 if config.getoption("thorough") else 40,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("seeded")
    if zmq.has("ipc") and os.name == "posix":
        configure_kernel_ipc_transport(config)


def configure_kernel_ipc_transport(config):
    """A kernel dies if another process takes one of its TCP ports between choice and binding."""
    directory, patch = tempfile.TemporaryDirectory(), pytest.MonkeyPatch()
    manager = partial(KernelManager, transport="ipc", ip=os.path.join(directory.name, "kernel"))
    patch.setattr(nbval.kernel, "KernelManager", manager)
    config.add_cleanup(directory.cleanup)
    config.add_cleanup(patch.undo)


def pytest_collection_modifyitems(items):
    # nbdev clears the execution counts, and nbval takes a cell without one for a cell never run.
    for item in items:
        if hasattr(item, "cell"):
            item.cell.execution_count = 1
