import os
import stat

import pytest
from samples import refused
from support import run

from distbcg.io.atomic import check_writable, replacing


def test_the_file_changes_only_on_success(tmp_path):
    path = tmp_path / "plot.png"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["plot.png"]
    with replacing(path) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new" and os.listdir(tmp_path) == ["plot.png"]


def test_modes_follow_the_umask_or_the_old_file(tmp_path):
    path, previous = tmp_path / ("x" * 250), os.umask(0o027)
    try:
        for mode in (0o640, 0o600):
            with replacing(path) as temporary:
                temporary.write_text("new")
            assert stat.S_IMODE(path.stat().st_mode) == mode
            path.chmod(0o600)
    finally:
        os.umask(previous)


def test_links_and_pipes_stay_what_they_are(tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to("target")
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink() and (tmp_path / "target").read_text() == "new"
    os.mkfifo(pipe)
    check_writable(pipe)
    with replacing(pipe) as temporary:
        assert temporary == pipe
    assert pipe.is_fifo()


def test_check_writable(tmp_path):
    check_writable(tmp_path / "new")
    refused("no folder", check_writable, tmp_path / "absent" / "new")
    refused("a folder", check_writable, tmp_path)
    refused("a folder", check_writable, f"{tmp_path}/new/")
    refused("too long", check_writable, tmp_path / ("x" * 300))
    assert os.listdir(tmp_path) == []


def test_a_write_error_names_the_file(tmp_path):
    def write(path):
        with replacing(path):
            raise OSError(28, "No space left on device")

    refused("no space left", write, tmp_path / "report.json")
    assert os.listdir(tmp_path) == []


def test_importing_initialises_nothing(tmp_path):
    script = tmp_path / "imports.py"
    script.write_text(
        "import sys, distbcg.cli.main\n"
        "assert 'numpy' not in sys.modules\n"
        "import distbcg.io\n"
        "assert not {'petsc4py.PETSc', 'mpi4py.MPI'} & set(sys.modules)\n"
    )
    result = run(script)
    assert result.returncode == 0, result.stderr
