"""The fields of `scaling --launcher`."""

import pytest

from distbcg.studies.launcher import launch_words


@pytest.mark.parametrize(
    ("tasks", "nodes_for"),
    [
        ("64(x4)", {1: 1, 64: 1, 65: 2, 128: 2, 256: 4}),
        ("86,85(x2)", {64: 1, 128: 2, 171: 2, 172: 3}),
        ("8,40(x2),16", {8: 1, 9: 2, 88: 3, 104: 4}),
        ("2", {1: 1, 2: 1}),
    ],
)
def test_ranks_fill_one_node_after_another(tasks, nodes_for, monkeypatch):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", tasks)
    for ranks, nodes in nodes_for.items():
        assert launch_words("srun -N {nodes}", ranks) == ["srun", "-N", str(nodes), "-n", str(ranks)]


@pytest.mark.parametrize(
    ("tasks", "cause"), [("", "is not set"), ("4x2", "'4x2', not a list"), ("2(x2)", "has 4 tasks")]
)
def test_nodes_need_an_allocation_that_fits(tasks, cause, monkeypatch):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", tasks)
    with pytest.raises(ValueError, match=cause):
        launch_words("srun -N {nodes} -n {ranks}", 5)
    assert launch_words("'my run' -np={ranks}", 5) == ["my run", "-np=5"]
