import subprocess
import sys
from importlib.metadata import version

import pytest

import chaosfem as cf
from chaosfem._cli.commands import main


def test_run_prints_the_history(capsys):
    assert main(["run", "bespalov_xu", "amplitude=0.4", "--tol", "2e-2", "--strategy", "as-published"]) == 0
    printed = capsys.readouterr().out
    assert "estimate" in printed.splitlines()[0]
    assert "Converged: estimate 1.8628e-02 with 6,534 unknowns" in printed


@pytest.mark.parametrize("problem", cf.gallery.__all__)
def test_every_gallery_problem_runs(problem, capsys, tmp_path):
    assert main(["run", problem, "--rtol", "0.15", "--order", "2", "--output", str(tmp_path / "u.vtu")]) == 0
    assert "Converged" in capsys.readouterr().out
    assert (tmp_path / "u.vtu").stat().st_size > 1000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "darcy", "colour=red"], "colour"),
        (["run", "darcy", "terms=many"], "terms"),
        (["run", "--tol", "-1"], "tol"),
        (["run", "--order", "3"], "order"),
        (["run", "--output", "u.txt"], ".vtu"),
        (["info", "--threads", "0"], "threads"),
    ],
)
def test_bad_input_gives_one_line(arguments, cause, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert cause in line


def test_reproduce_prints_both_values(capsys):
    assert main(["reproduce", "--tables", "5"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("1.4294e-02") == 2
    assert "All values agree" in printed


def test_info_and_version():
    printed = subprocess.run(
        [sys.executable, "-m", "chaosfem", "info"], capture_output=True, text=True, check=True
    ).stdout
    assert f"chaosfem {version('chaosfem')}" in printed
    assert "vector level: " in printed
    assert "threads: " in printed


def test_import_is_light():
    code = "import sys, chaosfem; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "meshio", "matplotlib", "pyamg", "h5py"} & set(loaded)
