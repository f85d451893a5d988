"""No command replaces an input, leaves half a file, or fails on a console without Greek."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from d0recoil import InputError, RecoilLibrary
from d0recoil._writing import protecting, staged
from d0recoil.cli import app

STORED = Path(__file__).parents[1] / "formats"
SETTINGS = """
[z]
files = ["../z.parq*"]
[detector.efficiency]
pt = { file = "tables.root" }
[[a_section_of_a_later_release]]
files = ["top.root"]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A run's inputs and outputs, and settings in a folder of their own."""
    monkeypatch.chdir(shutil.copytree(STORED / "run", tmp_path / "run"))
    Path("3db28d7").rename("results")
    Path("more").mkdir()
    Path("more/a.toml").write_text(SETTINGS)
    for name in ("tables", "top"):
        Path(f"more/{name}.root").write_text(name)
    Path("link.root").symlink_to("w.root")
    Path("hard.root").hardlink_to("w.root")
    return Path()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "words",
    [
        "simulate --config more/a.toml --out z.parquet",
        "simulate --config more/a.toml --out more/tables.root",
        "simulate --config more/a.toml --out more/top.root",
        "simulate --config analysis.toml --out link.root",
        "simulate --config analysis.toml --out hard.root",
        "simulate --library results/library.zip --out z.parquet",
        "overlay results/library.zip w.root --out z.parquet",
        "overlay results/library.zip li?k.root --out w.root",
        "export results --out w.root",
        "export results/templates.zip --out w.root",
        "export results --format pyhf --out results/result.json",
        "init *.root --force --out w.root",
        "library analysis.toml --out analysis.toml",
    ],
)
def test_no_command_replaces_an_input(words, folder):
    before = contents(folder)
    outcome = CliRunner().invoke(app, words.split())
    assert (outcome.exit_code, "would be lost" in outcome.output) == (2, True), outcome.output
    assert contents(folder) == before


def test_a_library_spares_the_w_files_of_its_settings_also_after_a_move(folder, monkeypatch):
    words = ["library", str(folder.absolute() / "analysis.toml"), "--out", "new.zip"]
    assert CliRunner().invoke(app, words).exit_code == 0
    for name in ("run", "moved"):
        monkeypatch.chdir(Path.cwd().rename(Path.cwd().with_name(name)))
        outcome = CliRunner().invoke(app, ["simulate", "--library", "new.zip", "--out", "w.root"])
        assert "would be lost" in outcome.output
    Path("more/w.root").write_text("an earlier output")
    assert CliRunner().invoke(app, ["export", "new.zip", "--out", "more/w.root"]).exit_code == 0


@pytest.mark.usefixtures("folder")
def test_a_run_spares_a_histogram_file_in_its_folder():
    with Path("analysis.toml").open("a") as file:
        file.write('[[backgrounds]]\nfile = "results/templates.zip"')
    outcome = CliRunner().invoke(app, ["run", "analysis.toml", "--out", "results"])
    assert "templates.zip: this is an input" in outcome.output


@pytest.mark.usefixtures("folder")
def test_an_output_beside_the_inputs_can_be_renewed():
    for _ in range(2):
        outcome = CliRunner().invoke(app, ["export", "results", "--out", "results/maps.root"])
        assert outcome.exit_code == 0, outcome.output


def test_each_file_is_tested_again_as_it_is_written(folder):
    library, before = RecoilLibrary.load("results/library.zip"), contents(folder)

    def write_folder():
        with staged("more") as aside:
            (aside / "new.txt").write_text("new")
            (aside / "top.root").write_text("new")

    with protecting(["more/top.root"]):
        with pytest.raises(InputError, match="would be lost"):
            library.save("more/top.root")
        with pytest.raises(InputError, match="would be lost"):
            write_folder()
    assert contents(folder) == before


PROGRAM = """
import hashlib, time
from concurrent.futures import ThreadPoolExecutor
from d0recoil import cli
from d0recoil._writing import atomic_path, staged
from d0recoil.cli.console import say, show_table

@cli.app.command()
def work(how: str):
    with staged(".") as folder, atomic_path("old.txt") as file, ThreadPoolExecutor(1) as pool:
        file.write_text("half")
        (folder / "new.txt").write_text("half")
        print(flush=True)
        if how == "threads":
            pool.submit(time.sleep, 100).result()
        elif how == "compiled":  # a call that no signal interrupts
            hashlib.pbkdf2_hmac("sha256", b"", b"", 2**30)
        time.sleep(100)

@cli.app.command()
def show():
    from types import SimpleNamespace
    say("χ² of Δu∥ in 名")
    rows = [["u⊥", "1 ± 2"], ["u", "3"]]
    show_table(SimpleNamespace(title="ψ", header=["a", "χ²"], rows=rows, totals=(), notes=["σ"]))

cli.main()
"""


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such signals")
@pytest.mark.parametrize(
    ("number", "how"),
    [(signal.SIGTERM, "waiting"), (signal.SIGTERM, "compiled"), (signal.SIGINT, "threads")],
)
def test_a_signal_ends_the_work_and_leaves_nothing_behind(number, how, tmp_path):
    (tmp_path / "old.txt").write_text("old")
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, "work", how],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as job:
        try:
            job.stdout.readline()
            time.sleep(0.1)
            job.send_signal(number)
            assert job.wait(timeout=30) == 128 + number
        finally:
            job.kill()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.txt", "old")]


@pytest.mark.parametrize(("encoding", "square"), [("cp1252", "²"), ("ascii", "2")])
def test_a_console_without_greek_gets_the_letters_spelled(encoding, square):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM, "show"], env=environment)
    first, *lines = output.decode(encoding).splitlines()
    assert first == rf"chi{square} of Deltau_par in \u540d"
    assert {"psi", "sigma", "u_perp"} <= set(" ".join(lines).replace("|", " ").split())
    assert len({len(line) for line in lines if "u" in line or "chi" in line}) == 1
