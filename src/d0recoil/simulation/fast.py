"""The fast simulation: the lepton model and a recoil model, applied to generator events."""

from __future__ import annotations

import awkward as ak
import numpy as np

from d0recoil._random import fresh_keys, uniforms
from d0recoil._typing import Seed
from d0recoil.detector import Detector
from d0recoil.events.records import CHARGES, named_columns, record, weights
from d0recoil.kinematics import momenta
from d0recoil.recoil import RecoilModel
from d0recoil.simulation.reconstruction import (
    ACCEPTANCE_STREAM,
    Lepton,
    Truth,
    lepton_model,
    reconstruct,
    window_scatter,
)


def simulate_w(
    generated: ak.Array,
    detector: Detector,
    recoil: RecoilModel,
    *,
    rng: Seed = None,
    weighted: bool = False,
    max_eta: float | None = None,
) -> ak.Array:
    """Measure generator W events.

    Parameters
    ----------
    generated
        Generator records.
    detector, recoil
        The lepton model, and a recoil library or any other recoil model.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.
    weighted
        Keep every event, with its efficiency in its weight. Otherwise the efficiencies reject
        events at random, as in data.
    max_eta
        Leave out events with a lepton beyond this detector η, which saves time.

    Returns
    -------
    awkward.Array
        W records before any selection, with the true ``boson``, and as ``fsr`` the sum of the
        photons that joined the recoil. The scatter of Δu∥ moves energy across the window's border
        just as they do, so it is part of that sum, and a library takes out both.

    Examples
    --------
    >>> from d0recoil.detector import Detector
    >>> from d0recoil.recoil import ParameterizedRecoil
    >>> from d0recoil.simulation import Generator
    >>> generated = Generator().w(100_000, rng=1)
    >>> w = simulate_w(generated, Detector(), ParameterizedRecoil(), rng=2)
    >>> w.fields[:2]
    ['lepton', 'met']
    >>> len(w) < len(generated)  # the efficiencies have rejected some events
    True
    """
    return _simulate(generated, ("lepton",), detector, recoil, rng, weighted, max_eta)


def simulate_z(
    generated: ak.Array,
    detector: Detector,
    recoil: RecoilModel,
    *,
    rng: Seed = None,
    weighted: bool = False,
    max_eta: float | None = None,
) -> ak.Array:
    """Measure generator Z events, as `simulate_w` does W events.

    Parameters
    ----------
    generated
        Generator records, such as those of `Generator` or `d0recoil.io.read_generator`.
    detector, recoil
        The lepton model, and a recoil library or any other recoil model.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.
    weighted, max_eta
        As in `simulate_w`.

    Returns
    -------
    awkward.Array
        Z records in GeV before any selection, with the true ``boson`` and ``fsr``.

    Examples
    --------
    >>> import numpy as np
    >>> from d0recoil.detector import Detector
    >>> from d0recoil.events import dilepton
    >>> from d0recoil.recoil import ParameterizedRecoil
    >>> from d0recoil.simulation import Generator
    >>> detector = Detector()
    >>> z = simulate_z(Generator().z(50_000, rng=1), detector, ParameterizedRecoil(), rng=2)
    >>> bool(89 < np.median(dilepton(z).mass.to_numpy()) < 92)
    True
    """
    return _simulate(generated, ("l1", "l2"), detector, recoil, rng, weighted, max_eta)


def _four_vector(lepton: Lepton) -> ak.Array:
    pt = lepton.pt
    return momenta(
        px=pt * lepton.cos_phi,
        py=pt * lepton.sin_phi,
        pz=pt * lepton.sinh_eta,
        E=pt * np.sqrt(1 + lepton.sinh_eta**2),
    )


def _simulate(
    generated: ak.Array,
    names: tuple[str, ...],
    detector: Detector,
    recoil: RecoilModel,
    rng: Seed,
    weighted: bool,
    max_eta: float | None,
) -> ak.Array:
    truth = Truth.of(generated, len(names), detector)
    keys = fresh_keys(len(generated), rng)
    measured = reconstruct(truth, lepton_model(detector, len(names)), recoil, keys, max_eta=max_eta)
    rows, leptons = measured.rows, measured.leptons
    weight = weights(generated)[rows] if weighted or "weight" in generated.fields else None
    out_of_cone = np.array([truth.out_of_cone[0][rows], truth.out_of_cone[1][rows]])
    for number, lepton in enumerate(leptons if detector.window.scatter else ()):
        out_of_cone -= window_scatter(detector, keys[rows], number) * [
            lepton.cos_phi,
            lepton.sin_phi,
        ]
    kind, carried = "W" if len(names) == 1 else "Z", named_columns(generated)
    if "charge" in generated.fields:
        carried |= dict(
            zip(CHARGES[kind], (generated["charge"], -generated["charge"]), strict=False)
        )
    events = record(
        kind,
        **dict(zip(names, map(_four_vector, leptons), strict=True)),
        met=momenta(
            px=-measured.ux - sum(lepton.pt * lepton.cos_phi for lepton in leptons),
            py=-measured.uy - sum(lepton.pt * lepton.sin_phi for lepton in leptons),
        ),
        sum_et=measured.sum_et,
        weight=weight * measured.efficiency if weighted and weight is not None else weight,
        luminosity=measured.drawn.get("luminosity"),
        vertex_z=measured.vertex_z if detector.vertex_spread else None,
        boson=momenta(px=truth.boson_px[rows], py=truth.boson_py[rows]),
        fsr=momenta(px=out_of_cone[0], py=out_of_cone[1]),
        **{name: values[rows] for name, values in carried.items()},
    )
    if weighted:
        return events
    return ak.to_packed(events[uniforms(keys[rows], ACCEPTANCE_STREAM) < measured.efficiency])
