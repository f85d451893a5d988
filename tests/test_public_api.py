"""The public names are a promise, so adding one must be deliberate. released/ guards the rest."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import d0recoil

PUBLIC = {
    "d0recoil": """
        Analysis AnalysisWarning InputError RecoilCorrection RecoilLibrary Result __version__
    """,
    "d0recoil.analysis": """
        Analysis BlindingSettings Budget CalibrationSettings GeneratorSettings LibrarySettings
        Result Source TemplateSettings TextTable UncertaintySettings VariationSettings
        WSimulationSettings ZBackground ZSimulationSettings
    """,
    "d0recoil.calibration": """
        BosonPtWeights Calibration EfficiencyFit LeptonCalibration LeptonCorrection LeptonVariation
        PeakFit WindowFit ZPeaks ZSpectrum calibrate_detector calibrate_leptons fit_boson_pt
        fit_z_peak measure_detector measure_efficiency measure_leakage measure_response
        measure_window
    """,
    "d0recoil.checks": """
        Comparison Edge Finding RecoilCheck RecoilControl SampleChecks SplitCheck Tails recoil_check
        split_check
    """,
    "d0recoil.correction": """
        Agreement CorrectionInput CorrectionReport Curve RecoilCorrection Slice build_correction
    """,
    "d0recoil.detector": "Detector Efficiency Resolution Table Table2D Tuning Uncertainty Window",
    "d0recoil.events": """
        Count CutFlow Selected Selection TrueBoson dilepton flat_columns generator_events recoil
        select_library_z select_w select_z true_boson w_events w_events_from_leptons z_events
        z_events_from_leptons
    """,
    "d0recoil.export": """
        VariedTemplates cms_correction_set correction_set pyhf_workspace recoil_correction_set
        vary_recoil write_json write_root
    """,
    "d0recoil.fitting": """
        Background Binning Blinding ChannelAgreement Channels Combination FitResult Fits JointResult
        LineShape Scan Templates WeightVariation check_line_shape combine fill_templates
        fill_templates_from_w fit_all fit_channels fit_covariances fit_joint fit_mass fit_width
        histogram_w scores
    """,
    "d0recoil.io": """
        GeneratorChunk Sample WeightSet describe_files flat_columns read_generator
        read_generator_with_columns read_histogram read_toml read_w read_z write_events
    """,
    "d0recoil.kinematics": """
        met_from_recoil opening_angle recoil_from_met transverse_mass u_parallel u_perpendicular
    """,
    "d0recoil.paper": """
        Run Setup Size Study closure convergence ensemble fsr imbalance maps pictures reproduce
        systematics
    """,
    "d0recoil.plotting": """
        figure_style plot_angle plot_boson_pt plot_channels plot_conditions plot_contours
        plot_convergence plot_correction plot_ensemble plot_event plot_fit plot_lepton_calibration
        plot_library plot_nuisances plot_posterior plot_profile plot_recoil_check plot_recoils
        plot_scan plot_split_check plot_templates
    """,
    "d0recoil.processors": """
        ByDataset CorrectionOutput CorrectionProcessor HistogramOutput LibraryOutput
        LibraryProcessor OverlayProcessor Reader TemplateOutput TemplateProcessor WProcessor
    """,
    "d0recoil.recoil": """
        BosonResponse ConditionalSampler Conditions LibraryBinning LibraryInput LuminosityMatch
        LuminosityProfile Method NoRecoil ParameterizedRecoil Profile RecoilLibrary RecoilModel
        RecoilTune Sampler build_library correct_z match_luminosity tune_recoil
    """,
    "d0recoil.simulation": "Generator PythiaGenerator simulate_w simulate_z",
    "d0recoil.simulation.full": "Calorimeter Display FullSimulation Pool Shower build_pool",
    "d0recoil.unfolding": "Iteration Response Unfolded unfold",
}
PRIVATE = ("cli", "parsing", "templates", "uncertainties")
MODULES = list(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    assert sorted(importlib.import_module(name).__all__) == PUBLIC[name].split()


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_has_a_docstring_of_its_own(name):
    module = importlib.import_module(name)
    assert module.__doc__
    for each in set(module.__all__) - {"__version__"}:
        text = inspect.cleandoc(getattr(module, each).__doc__ or "")
        assert text, each
        # Dataclasses and named tuples make one up from their fields.
        assert not text.startswith(f"{each}("), each


def test_no_subpackage_is_forgotten():
    root = Path(d0recoil.__file__).parent
    found = {".".join(p.parent.relative_to(root.parent).parts) for p in root.rglob("__init__.py")}
    assert found - {f"d0recoil.{name}" for name in PRIVATE} <= set(MODULES)


def test_the_manual_lists_every_public_module():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"automodule:: (\S+)", page)) == sorted(MODULES)
