"""Figures from results. Each function takes axes, returns its artists and saves nothing."""

from d0recoil.plotting.calibration import plot_boson_pt, plot_lepton_calibration
from d0recoil.plotting.channels import plot_channels, plot_nuisances
from d0recoil.plotting.checks import plot_recoil_check, plot_split_check
from d0recoil.plotting.correction import plot_correction
from d0recoil.plotting.fits import plot_contours, plot_fit, plot_scan, plot_templates
from d0recoil.plotting.library import plot_conditions, plot_library
from d0recoil.plotting.studies import plot_convergence, plot_ensemble, plot_event
from d0recoil.plotting.style import figure_style
from d0recoil.plotting.unfolded import plot_angle, plot_posterior, plot_profile, plot_recoils

__all__ = [
    "figure_style",
    "plot_angle",
    "plot_boson_pt",
    "plot_channels",
    "plot_conditions",
    "plot_contours",
    "plot_convergence",
    "plot_correction",
    "plot_ensemble",
    "plot_event",
    "plot_fit",
    "plot_lepton_calibration",
    "plot_library",
    "plot_nuisances",
    "plot_posterior",
    "plot_profile",
    "plot_recoil_check",
    "plot_recoils",
    "plot_scan",
    "plot_split_check",
    "plot_templates",
]
