"""A write that fails leaves the old files whole and no litter. A read-only file stays."""

import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import bsem_pymc as bs
from bsem_pymc.cli.commands import app
from bsem_pymc.data.atomic import write_together
from tests.rules.panel import QUICK, panel

MODEL = bs.System("y ~ x", panel())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def study(path):
    truth, analyse = {"y[Intercept]": 0, "y[x]": 1, "Sigma": 1}, lambda d, _: {"m": d.y.mean()}
    options = {"executor": "serial", "checkpoint": path, "random_seed": 1}
    return bs.run_study(MODEL, truth, 2, analyse=analyse, **options).results


@pytest.mark.parametrize("failing", range(3))
def test_a_failure_at_any_file_leaves_all_the_old_ones(failing, tmp_path, monkeypatch):
    write_together({tmp_path / name: b"old" for name in "abc"})
    before, calls = contents(tmp_path), iter(range(3))

    def fsync(_):
        if next(calls) == failing:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        write_together({tmp_path / name: b"new" for name in "abc"})
    assert contents(tmp_path) == before


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere, the next write clears the litter.")
def test_a_killed_write_leaves_nothing(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    script = (
        "import os, pathlib, sys; from bsem_pymc.data.atomic import write_atomically\n"
        "os.fsync = lambda _: os._exit(9); write_atomically(pathlib.Path(sys.argv[1]), b'new')"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a"]).returncode == 9
    assert contents(tmp_path) == {"a": b"old"}


def test_a_report_that_fails_leaves_the_old_fit(tmp_path, monkeypatch):
    write_together(
        {tmp_path / name: b"old" for name in ("result.nc", "summary.csv", "report.html")}
    )
    before = contents(tmp_path)
    monkeypatch.setattr("bsem_pymc.cli.report.report", lambda *_: 1 / 0)
    command = ["fit", "--example", "kmenta", "--overwrite", "--out"]
    for folder in (tmp_path, tmp_path / "new"):
        assert isinstance(
            CliRunner().invoke(app, [*command, str(folder)]).exception, ZeroDivisionError
        )
    assert contents(tmp_path) == before


def test_a_read_only_file_is_never_changed(tmp_path):
    study(path := tmp_path / "log")
    path.chmod(0o444)
    before = contents(tmp_path)
    for write in (lambda: bs.save(path, MODEL, MODEL.fit(**QUICK)), lambda: study(path)):
        with pytest.raises(PermissionError, match="read-only"):
            write()
    assert contents(tmp_path) == before


def test_a_checkpoint_cut_at_any_byte_resumes(tmp_path):
    expected = study(path := tmp_path / "log")
    whole = path.read_bytes()
    for end in range(0, len(whole), 5):
        path.write_bytes(whole[:end])
        assert study(path).equals(expected)
        assert study(path).equals(expected)
