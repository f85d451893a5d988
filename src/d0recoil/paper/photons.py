"""FSR photons outside the electrons' windows (section 4.2.2), and the pictures of an event."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import awkward as ak

from d0recoil._typing import Floats
from d0recoil.analysis.seeds import stream
from d0recoil.analysis.tables import TextTable
from d0recoil.calibration._fields import identified
from d0recoil.errors import InputError
from d0recoil.events import Selection, select_library_z, select_w
from d0recoil.events.records import dilepton, invariant_mass
from d0recoil.kinematics import column, components, magnitude
from d0recoil.paper import figures, published
from d0recoil.paper.particle_level import ParticleLevel
from d0recoil.paper.ratio import without_fsr_cut
from d0recoil.paper.running import Piece, Run, start
from d0recoil.paper.size import Size
from d0recoil.paper.study import Study
from d0recoil.paper.testbed import Setup
from d0recoil.recoil import ParameterizedRecoil
from d0recoil.simulation.full import FullSimulation

_LEAST_ET = 0.4


def _fractions(events: ak.Array, photon_et: Floats, cuts: Selection) -> dict[str, float]:
    kept = invariant_mass(dilepton(events)) > cuts.library_min_mass
    photon, found = photon_et > _LEAST_ET, dict[str, float]()
    for name, each in (("before", photon), ("after", photon[kept])):
        share = each.mean()
        found |= {name: share, f"{name}_error": math.sqrt(share * (1 - share) / len(each))}
    if not photon.any():
        return {**found, "removed": math.nan, "removed_error": math.nan}
    survive = kept[photon].mean()
    error = math.sqrt(survive * (1 - survive) / photon.sum()) / kept.mean()
    return {**found, "removed": 1 - survive / kept.mean(), "removed_error": error}


def _percent(found: Any, name: str) -> str:
    if found[name] is None:
        return "n/a"
    return f"{100 * found[name]:.2f} ± {100 * found[f'{name}_error']:.2f}"


def fsr(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    simulation: FullSimulation | None = None,
    run: Run | None = None,
) -> Study:
    """The fraction of Z events with an FSR photon above 0.4 GeV that no electron takes in.

    It is counted ``before`` and ``after`` the library's mass cut, in the particle-level
    simulation and in the fast one, where all such photons of an event are summed. It needs Pythia,
    or its pools.

    Parameters
    ----------
    setup
        The experiment. The default is the D0-like one.
    size
        The numbers of events. The default is the full size.
    simulation
        The particle-level simulation. The default is ``FullSimulation()``.
    run
        The seed, the workers, and where finished pieces are kept.

    Returns
    -------
    Study
        The study's numbers, with its tables and figures.
    """
    with start(run) as runner:
        full = ParticleLevel.of(setup, simulation, size, runner)
        setup, events = full.setup, full.size.closure_z
        cuts, loose = setup.selection, without_fsr_cut(setup.selection)

        def compute() -> Piece:
            bosons, without = events / full.acceptance(full.z_pool), ("windows", "generated")
            z = ak.concatenate(list(full.groups("FSR", full.z_pool, bosons, without=without)))
            z = select_library_z(z[identified(z)], loose, radius=full.radius).events
            rng = stream(runner.seed, "fast FSR")
            steady = setup.detector.replace(window=setup.detector.window.replace(scatter=0))
            model = setup.replace(selection=loose, detector=steady)
            fast = model.z_sample(ParameterizedRecoil(), events, rng)
            out_of_cone = magnitude(*components(fast["fsr"]))
            return Piece(
                {
                    "full": _fractions(z, column(z["unmerged_photon_et"]), cuts),
                    "fast": _fractions(fast, out_of_cone, cuts),
                }
            )

        summary = runner.once("FSR", full.key(setup, events), compute).values
    columns = {"before": "All candidates", "after": "In the library", "removed": "Reduced by"}
    rows = [
        [f"{name.capitalize()} simulation", *(_percent(found, each) for each in columns)]
        for name, found in summary.items()
    ]
    theirs = f"{100 * published.FSR_FRACTION:g}", "", f"{100 * published.FSR_REMOVED:g}"
    title = f"Z events with an unmerged FSR photon above {_LEAST_ET} GeV, in percent"
    table = TextTable(title, ["", *columns.values()], [*rows, ["Published", *theirs]], [])
    return Study(summary, {"fsr": table})


def pictures(
    setup: Setup | None = None,
    size: Size | None = None,
    *,
    simulation: FullSimulation | None = None,
    run: Run | None = None,
) -> Study:
    """Figure 1, the diagram, and figure 2, the first W candidate of the particle-level simulation.

    It needs Pythia, or its cached pools.

    Parameters
    ----------
    setup
        The experiment. The default is the D0-like one.
    size
        The numbers of events. The default is the full size.
    simulation
        The particle-level simulation. The default is ``FullSimulation()``.
    run
        The seed, the workers, and where finished pieces are kept.

    Returns
    -------
    Study
        The study's numbers, with its tables and figures.
    """
    with start(run) as runner:
        full = ParticleLevel.of(setup, simulation, size, runner)
        rng = stream(runner.seed, "event display")
        for _ in range(1000):
            display = full.simulation.display(full.w_pool, minimum_bias=full.minimum_bias, rng=rng)
            alone = ak.Array(display.event.layout.array, behavior=display.event.behavior)
            if len(select_w(alone, full.setup.selection, radius=full.radius).events):
                break
        else:
            raise InputError("None of 1,000 events is a W candidate. Loosen the selection.")
    event = display.event
    summary = {"lepton_pt": event["lepton"].pt, "met": event["met"].pt, "sum_et": event["sum_et"]}
    drawn: Any = {
        "figure01_diagram": figures.diagram,
        "figure02_event": partial(figures.event, display),
    }
    return Study(summary, {}, drawn)
