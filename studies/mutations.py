"""Whether the tests notice when the physics is broken on purpose.

python studies/mutations.py [NAME ...] [--out mutations.json] [--confirm]

Each mutation changes one piece of text in a temporary copy of the source, and runs the tests that
ought to notice. The outcomes are kept in --out, and a later run tries only the mutations that are
not caught yet, or those that are named. A failure means nothing if the test fails anyway, so
--confirm runs the tests that caught one on the unchanged source.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as ET

import pytest

ROOT = Path(__file__).resolve().parents[1]
OPTIONS = ("-x", "-q", "-o", "junit_family=xunit1", "--junit-xml=../report.xml")
PRELOADED = "-Wignore::pytest.PytestAssertRewriteWarning"
# Importing the libraries takes longer than most of the tests, so it is done only once.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    "awkward hist iminuit matplotlib.pyplot numba scipy.stats uproot vector".split()  # noqa: SIM905
)


class Mutation(NamedTuple):
    file: str  # below src/d0recoil
    old: str
    new: str
    tests: str  # pytest's arguments, from within tests/


# Files with no numba kernel are the quicker to change, since nothing is compiled again.
MUTATIONS = {
    "sign of u⊥": Mutation(
        "kinematics.py",
        "return uy * cos - ux * sin",
        "return ux * sin - uy * cos",
        "test_kinematics.py",
    ),
    "SET efficiency of Z events not squared": Mutation(
        "detector/efficiency.py",
        "segments(self.sum_et), n_leptons, joint)",
        "segments(self.sum_et), 1, joint)",
        "detector/test_table.py",
    ),
    "probes that fail for a photon added": Mutation(
        "calibration/probes.py",
        "-self.weight.sum() * share.weight",
        "self.weight.sum() * share.weight",
        "calibration/test_probes.py",
    ),
    "passing probes given no excess": Mutation(
        "calibration/probes.py",
        "excess.draw(along[passed], rng)",
        "0",
        "calibration/test_probes.py",
    ),
    "sign of the vertex in detector η": Mutation(
        "detector/model.py",
        "sinh_eta + vertex_z *",
        "sinh_eta - vertex_z *",
        "recoil/test_corrections.py",
    ),
    "fakes not subtracted": Mutation(
        "unfolding/_problem.py",
        " * self.response._purity[:, np.newaxis]",
        " * 1.0",
        "unfolding/test_response.py",
    ),
    "windows left in the measured boson": Mutation(
        "recoil/corrections.py",
        "momentum.sum(axis=0) - restored",
        "momentum.sum(axis=0)",
        "recoil/test_corrections.py",
    ),
    "sign of the recoil response below 5 GeV": Mutation(
        "recoil/unfold.py",
        "    unfolded = hist.Hist(",
        "    soft = axes.pt.centers < 5\n"
        "    current[:, soft] = np.roll(current[:, soft], axes.psi.size // 2, axis=0)\n"
        "    unfolded = hist.Hist(",
        "recoil/test_sampling.py -k response",
    ),
    "a fifth of a Z background left in": Mutation(
        "recoil/measured.py",
        "scale = -fraction *",
        "scale = -0.8 * fraction *",
        "recoil/test_conditions.py -k fraction",
    ),
    "pile-up matched without the cut on the recoil": Mutation(
        "recoil/measured.py",
        "magnitude(*self.kept.recoil) < max_recoil",
        "magnitude(*self.kept.recoil) < np.inf",
        "recoil/test_conditions.py -k is_matched",
    ),
    "trends not corrected for the boson's smearing": Mutation(
        "recoil/unfolded_events.py",
        "2 * own.coefficients - blurred.coefficients",
        "own.coefficients",
        "recoil/test_conditions.py -k flatten",
    ),
    "fixed width taken for running": Mutation(
        "templates/line_shape.py",
        "generated.width, generated.kind)",
        "generated.width)",
        "fitting/test_templates.py -k reweighting",
    ),
    "weights of a full simulation dropped": Mutation(
        "templates/fill.py",
        "sums.add(bins, weights(passed),",
        "sums.add(bins, np.ones(len(passed)),",
        "fitting/test_channels.py -k their_weights",
    ),
    "sign of the width's pull on the mass": Mutation(
        "fitting/minimum.py",
        "slope=float(-row @",
        "slope=float(row @",
        "fitting/test_propagation.py",
    ),
    "template error without the cost of reweighting": Mutation(
        "fitting/propagation.py",
        "response.signal_fraction * loss *",
        "response.signal_fraction *",
        "fitting/test_templates.py -k effective_events",
    ),
    "mass fits combined as if independent": Mutation(
        "uncertainties/budget.py",
        "correlation * np.outer(stat, stat)",
        "np.diag(np.square(stat))",
        "fitting/test_channels.py -k statistical_correlation",
    ),
    "envelope takes the highest shift, not the largest": Mutation(
        "uncertainties/budget.py",
        "np.abs(table).argmax(axis=0)",
        "table.argmax(axis=0)",
        "fitting/test_channels.py -k envelope",
    ),
    "smearing lowers the lepton's scale": Mutation(
        "calibration/correction.py",
        "normals(keys, 0) - variance / 2)",
        "normals(keys, 0) - variance)",
        "calibration/test_z_calibration.py -k corrections_smearing",
    ),
    "boson pT scaled the wrong way from Z to W": Mutation(
        "calibration/boson_weights.py",
        "CENTRES * MASS_RATIO**power",
        "CENTRES / MASS_RATIO**power",
        "calibration/test_z_calibration.py -k weight",
    ),
    "boson pT weighted as if every W were on the peak": Mutation(
        "calibration/boson_weights.py",
        "1.0)) ** power)",
        "1.0)) ** 0)",
        "calibration/test_z_calibration.py -k line_shape_alone",
    ),
    "Z simulation left with its own line shape": Mutation(
        "analysis/lepton_stage.py",
        "made)(Z_MASS, Z_WIDTH)",
        "made)(made.mass, Z_WIDTH)",
        "analysis/test_full_chain.py -k simulations_z_mass",
    ),
    "photons not handed back after the correction": Mutation(
        "correction/correction.py",
        "ux, uy = ux + x, uy + y",
        "ux, uy = ux, uy",
        "correction/test_correction_use.py -k photons",
    ),
    "correction's errors swapped": Mutation(
        "correction/correction.py",
        "self.errors[i] if given is None",
        "self.errors[1 - i] if given is None",
        "correction/test_correction_use.py -k variations",
    ),
    "errors of the checks √2 too large": Mutation(
        "checks/comparison.py",
        "(data - prediction)[:-1]",
        "(data - prediction)[:-1] / 2**0.5",
        "checks/test_checks.py -k calibrated",
    ),
    "templates' lepton scale off by 10 MeV in the mass": Mutation(
        "analysis/fast_source.py",
        "averaged(detector_for(run, w), w.luminosity)",
        "averaged(d := detector_for(run, w), w.luminosity).replace(scale=d.scale * 1.000125)",
        "analysis/test_run.py -k paired",
    ),
    "response matrix with 90% of the lepton's resolution": Mutation(
        "analysis/library_stage.py",
        "ZSimulation.of(settings, detector).residuals",
        "ZSimulation.of(settings, detector.replace(resolution=detector.resolution.scaled(0.9)))"
        ".residuals",
        "analysis/test_run.py -k paired",
    ),
    "combination not blinded": Mutation(
        "analysis/analysis.py",
        '("fits", "joint", "combination")',
        '("fits", "joint")',
        "analysis/test_run.py -k blinding",
    ),
}


def run_tests(copy: Path, arguments: list[str]) -> None:
    os.chdir(copy / "tests")
    os.environ["PYTHONPATH"] = str(copy / "src")
    sys.path.insert(0, str(copy / "src"))
    with (copy / "log.txt").open("w") as log, redirect_stdout(log):
        sys.exit(pytest.main([*OPTIONS, PRELOADED, f"--basetemp={copy / 'tmp'}", *arguments]))


def first_failure(copy: Path, arguments: list[str]) -> tuple[str, str] | None:
    """The test that fails first, and its message."""
    (report := copy / "report.xml").unlink(missing_ok=True)
    process = PROCESSES.Process(target=run_tests, args=(copy, arguments))
    process.start()
    process.join()
    if process.exitcode == pytest.ExitCode.OK:
        return None
    if process.exitcode == pytest.ExitCode.TESTS_FAILED:
        for case in ET.parse(report).iter("testcase"):
            for fault in (*case.iter("failure"), *case.iter("error")):
                file = Path(case.attrib["file"]).relative_to("tests").as_posix()
                message = " ".join(fault.attrib["message"].split())[:200]
                return f"{file}::{case.attrib['name']}", message
    sys.exit(f"pytest could not run {arguments}:\n{(copy / 'log.txt').read_text()}")


def attempt(copy: Path, mutation: Mutation) -> dict[str, str]:
    path = copy / "src" / "d0recoil" / mutation.file
    text = path.read_text("utf-8")
    if (count := text.count(mutation.old)) != 1:
        return {"outcome": "out of date", "message": f"The old text occurs {count} times."}
    path.write_text(text.replace(mutation.old, mutation.new), "utf-8")
    failure = first_failure(copy, mutation.tests.split())
    path.write_text(text, "utf-8")
    if failure is None:
        return {"outcome": "survived"}
    return {"outcome": "caught", "test": failure[0], "message": failure[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="any part of a mutation's name")
    parser.add_argument("--out", type=Path, default=Path("mutations.json"))
    parser.add_argument("--confirm", action="store_true")
    arguments = parser.parse_args()
    found = json.loads(arguments.out.read_text("utf-8")) if arguments.out.exists() else {}
    chosen = [name for name in MUTATIONS if any(part in name for part in arguments.names)]
    if not arguments.names:
        chosen = [name for name in MUTATIONS if found.get(name, {}).get("outcome") != "caught"]
    elif not chosen:
        parser.error(f"no such mutation. They are: {'; '.join(MUTATIONS)}")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("src", "tests"):  # with numba's cache, but no bytecode with the old paths
            shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.pyc"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in chosen:
            found[name] = attempt(copy, MUTATIONS[name])
            arguments.out.write_text(json.dumps(found, indent=1, ensure_ascii=False), "utf-8")
            print(f"{name}:", *found[name].values(), sep="\n    ", flush=True)
        catchers = sorted({each["test"] for each in found.values() if "test" in each})
        if arguments.confirm and catchers and (failure := first_failure(copy, catchers)):
            sys.exit("{} fails with no mutation: {}".format(*failure))
    caught = sum(found.get(name, {}).get("outcome") == "caught" for name in MUTATIONS)
    print(f"{caught} of {len(MUTATIONS)} mutations are caught")


if __name__ == "__main__":
    main()
