import io
import os
import subprocess
import sys

import h5py
import pytest
from click.testing import CliRunner

from mmtomo_cli.cli.main import mmtomo

COMMAND = [sys.executable, "-m", "mmtomo_cli", "import"]


def run(*arguments):
    return CliRunner().invoke(mmtomo, ["import", *map(str, arguments)])


def test_it_says_what_it_understood_and_the_file_records_it(tmp_path):
    source, output = tmp_path / "a\x1b[31m.csv", tmp_path / "out.h5"
    source.write_text("7,90,1.5\n")
    result = run(source, "--columns", "-,psi,x", "--degrees", "--phase-sign", -1, "--eta", 0.8, "-o", output)
    assert result.exit_code == 0
    assert "degrees" in result.output and "negated" in result.output and "\x1b" not in result.output
    with h5py.File(output) as file:
        assert (file["psi"][0, 0], file["x"][0]) == pytest.approx((-1.5707963, 1.5))
        assert (file.attrs["eta"], file.attrs["sources"]) == (0.8, str(source))
        assert "degrees" in file.attrs["understood"] and file.attrs["program_version"]


def test_quiet_keeps_warnings_and_outputs_are_protected(tmp_path):
    source, output = tmp_path / "a.csv", tmp_path / "out.h5"
    source.write_text("psi,x\n90,1\n")
    (line,) = run(source, "-o", output, "--quiet").output.splitlines()
    assert line.startswith("warning:") and "--degrees" in line
    assert run(source, "-o", output).exit_code == 1
    assert run(source, "-o", source, "--force").exit_code == 1
    assert run(source, "-o", output, "--force", "--eta", 2).exit_code == 2
    assert run(source, "-o", output, "--force", "--degrees", "--quiet").output == ""


def test_a_square_matrix_is_not_guessed(tmp_path):
    source = tmp_path / "a.txt"
    source.write_text("1 2\n3 4\n")
    arguments = source, "--phases", "0,1", "-o", tmp_path / "out.h5"
    assert run(*arguments).exit_code == 1
    assert run(*arguments, "--no-transpose").exit_code == 0


def test_from_standard_input_to_standard_output(tmp_path):
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    done = subprocess.run([*COMMAND, "-", "-o", "-"], input=b"psi,x\n1,2\n", capture_output=True, env=environment)
    with h5py.File(io.BytesIO(done.stdout)) as file:
        assert file["x"][:].tolist() == [2]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", [1000, 200_000])
def test_a_full_disk_gives_one_line_and_leaves_nothing(tmp_path, room):
    resource = pytest.importorskip("resource")
    source = tmp_path / "a.csv"
    source.write_text("psi,x\n" + "1.5,2.5\n" * 20_000)
    done = subprocess.run(
        [*COMMAND, source, "-o", tmp_path / "out.h5"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "out.h5: cannot write" in line
    assert list(tmp_path.iterdir()) == [source]


def test_the_command_loads_no_numerical_library():
    code = "import sys, mmtomo_cli.cli.import_; sys.exit(bool({'numpy', 'h5py', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
