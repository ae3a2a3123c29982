import faulthandler
import gc
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from support import WORLD, PETSc

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=(0, 1), help="run every other test, beside a second process")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("only_mpi"):  # pytest-mpi would skip them one by one, on every rank
        config.hook.pytest_deselected(items=[item for item in items if "mpi" not in item.keywords])
        items[:] = [item for item in items if "mpi" in item.keywords]
    if (half := config.getoption("half")) is not None:
        config.hook.pytest_deselected(items=items[1 - half :: 2])
        items[:] = items[half::2]
    gc.freeze()  # or each collection would walk through all the tests and libraries


@pytest.fixture
def shared_tmp():
    """One temporary folder for all ranks."""
    path = Path(WORLD.bcast(tempfile.mkdtemp() if WORLD.rank == 0 else None))
    yield path
    WORLD.barrier()
    if WORLD.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def petsc_options():
    """Sets entries of the options database for one test."""
    database, names = PETSc.Options(), []

    def put(**entries):
        for name, value in entries.items():
            database[name] = value
            names.append(name)

    yield put
    for name in names:
        database.delValue(name)


@pytest.fixture(autouse=True, scope="module")
def _release_petsc_objects():
    yield
    gc.collect()
    PETSc.garbage_cleanup()


@pytest.fixture(autouse=True, scope="session")
def _keep_petscs_communicator():
    """PETSc frees it with its last object, and the garbage collector's timing differs by rank."""
    PETSc.Vec().create().incRef()  # for good: PetscFinalize needs the communicator too


@pytest.hookimpl(trylast=True)
def pytest_unconfigure():
    faulthandler.dump_traceback_later(60, exit=True, file=sys.__stderr__)  # a time-out for the exit


def pytest_runtest_logreport(report):
    if report.failed and WORLD.rank > 0:
        print(f"\nrank {WORLD.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
