"""Typos get a suggestion, and advice is in the caller's spelling and can be followed."""

import ast
import re
import shlex

import pytest
from mocks import HOST
from support import ROOT, cli, run
from truth import laplacian

import distbcg
from distbcg import Reason
from distbcg._base import advice, capi
from distbcg.cli import main, wording
from distbcg.gallery.names import gallery_shape, refuse_typo


def caller(line):
    return wording.caller(main._parse(shlex.split(line)))


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("solv A.mtx", "solve"),
        ("--hlep", "--help"),
        ("solve --rtoll 1 A.mtx", "--rtol"),
        ("solve A.mtx --tol=1", "--rtol"),
        ("solve A.mtx --max_it 3", "--max-it"),
        ("solve A.mtx --pc_type gamg", "-pc_type"),
        ("solve A.mtx --progress bars", "bar"),
        ("scaling A.mtx --mode week", "weak"),
        ("scaling A.mtx --block-size 4", "--block-sizes"),
        ("convert A.mtx A.petsc -mirror", "--mirror"),
    ],
)
def test_a_mistyped_word(line, meant, capsys):
    assert main.main(line.split()) == 2 and f"did you mean {meant!r}?" in capsys.readouterr().err


def test_a_mistyped_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for word, meant in (("poison2d:3x3", "poisson2d:3x3"), ("poisson:3x3x3", "poisson3d:3x3x3")):
        with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
            gallery_shape(word)
    with pytest.raises(ValueError, match="did you mean 'random:8'"):
        refuse_typo("rand:8")
    (tmp_path / "heads").touch()
    assert gallery_shape("heads:1") is None and gallery_shape("head.mtx") is None


def test_mistyped_values_and_options_in_python(petsc_options, capsys):
    A, b = laplacian(2, 2), [1, 2, 3, 4]
    for options, meant in (({"method": "lanczo"}, "lanczos"), ({"mu": "certfy"}, "certify")):
        with pytest.raises(ValueError, match=f"did you mean '{meant}'"):
            distbcg.solve(A, b, **options)
    with pytest.raises(TypeError, match="'maxiter': did you mean 'max_it'"):
        distbcg.solve(A, b, maxiter=1)
    petsc_options(my_bcg_rtoll=1, my_bcg_pc_type="jacobi")
    assert all(distbcg.solve(A, b, options_prefix="my_").converged for _ in range(2))
    (line,) = capsys.readouterr().err.splitlines()
    assert line.endswith("-my_bcg_rtoll: did you mean '-my_bcg_rtol'?")
    petsc_options(my_bcg_stop="resid")
    with pytest.raises(ValueError, match=r"^-my_bcg_stop must be .* 'residual'\?"):
        distbcg.solve(A, b, options_prefix="my_")


def test_the_search_for_typos_bears_a_hosts_other_encoding(petsc_options):
    petsc_options(mesh_file="")
    capi.function("PetscOptionsSetValue")(None, b"-mesh_file", b"caf\xe9.msh")
    assert distbcg.solve(laplacian(2, 2), [1, 2, 3, 4]).converged


@pytest.mark.parametrize("reason", Reason)
def test_each_caller_gets_its_own_spelling(reason):
    python = r'="|(?<![\w-])(max_it|time_limit|memory_limit|rtol|x0)\b|A\.set'
    args = main._parse(["solve", "A.mtx"])
    text = wording.caller(args).spell(reason.value)
    assert not re.search(python, text)
    assert set(re.findall(r" (--?[a-z][\w-]*)", text)) <= {*args.flags, "-bcg_memory_limit"}
    text = advice.host("in_").spell(reason.value)
    assert not re.search(python, text) and not re.search(" -(?!in_)", text) and "auto" not in text
    assert " -" not in str(reason)


def test_a_host_is_advised_in_its_own_options():
    flags = "-ksp_type python -ksp_python_type distbcg.KSP -ksp_max_it 1 -pc_type none -ksp_converged_reason"
    said = run("-c", shlex.quote(HOST), flags).stdout
    assert "raise -ksp_max_it" in said and "-pc_type gamg" in said and "-ksp_initial_guess_nonzero" in said


def test_every_reworded_phrase_is_in_a_message():
    sources = (path for path in (ROOT / "distbcg").rglob("*.py") if path.name != "advice.py")
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text())))
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [phrase for phrase in advice.PHRASES if phrase not in texts] == []


def test_advice_names_the_option_that_is_in_force_and_spares_file_names():
    text = Reason.ITERATION_LIMIT.value
    assert "raise -ksp_max_it" in caller("solve A -ksp_max_it 2").spell(text)
    assert "-pc_type auto" in caller("solve A -pc_type jacobi").spell(text)
    assert "auto" not in caller("solve A --pc auto").spell(text)
    assert caller("solve A --out 'my x0'").spell(text).endswith("continue with --x0 'my x0'")
    assert caller("bench A").spell('use method="bcg", probe=False') == "use -bcg_method bcg, -bcg_probe false"
    names = "a max_it b.mtx: x0.npy, data/rtol and 'atol'"
    assert caller("solve 'a max_it b.mtx'").spell(names) == names


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixed", "replaced", "advised"),
    [
        ("--max-it 3 --mu 1e-3 --out X.npy", "", "--pc auto --mu auto"),
        ("--stop residual", "", "-bcg_probe true"),
        ("--rhs random:60 --block-size 60 --method bcg", "", "--method dr-bcg"),
        ("--pc icc", "-pc_factor_levels 1", "-sub_pc_factor_levels"),
        ("--pc sor", "-pc_sor_local_forward", "-pc_sor_local_symmetric"),
    ],
)
def test_the_advice_works_on_two_ranks(fixed, replaced, advised, tmp_path):
    done = cli("solve poisson2d:10x11", fixed, replaced, ranks=2, cwd=tmp_path)
    assert advised in done.stdout + done.stderr
    done = cli("solve poisson2d:10x11", fixed, advised, *replaced.split()[1:], ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and "warning" not in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("pc", "reason", "absent", "present"),
    [
        ("gamg", Reason.ITERATION_LIMIT, "stronger", "raise -ksp_max_it"),
        ("sor", Reason.ITERATION_LIMIT, "auto", "-pc_type gamg"),
        ("jacobi", Reason.INDEFINITE_PC, "jacobi", "diagonal of A"),
        ("amg", Reason.PC_FAILED, "shift", "-pc_type jacobi"),
        ("icc", Reason.PC_FAILED, "diagonal", "shift"),
        ("amg", Reason.ATTAINABLE_ACCURACY, "precondition", "scale"),
    ],
)
def test_advice_fits_the_preconditioner_in_use(pc, reason, absent, present):
    text = advice.host("", pc).spell(reason.value)
    assert absent not in text and present in text
