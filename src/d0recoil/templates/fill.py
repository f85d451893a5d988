"""Templates from generator events through the fast simulation, or from measured W events."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import awkward as ak
import numpy as np

from d0recoil._random import fresh_keys
from d0recoil._typing import Seed
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.events import Selection
from d0recoil.events.records import weights
from d0recoil.events.selection import Radius, applied_cuts, select_w, w_note
from d0recoil.recoil import RecoilModel
from d0recoil.templates.binning import N_GROUPS, OBSERVABLES, Binning, bins_of_w
from d0recoil.templates.candidates import Generated, mass_bins
from d0recoil.templates.channels import Channels
from d0recoil.templates.line_shape import LineShape
from d0recoil.templates.sums import UNMARKED, Sums, WeightVariation
from d0recoil.templates.templates import Templates


def in_chunks(events: ak.Array | Iterable[ak.Array]) -> Iterable[ak.Array]:
    return [events] if isinstance(events, ak.Array) else events


def fill_templates(
    generated: ak.Array | Iterable[ak.Array],
    detector: Detector,
    recoil: RecoilModel,
    *,
    line_shape: LineShape,
    selection: Selection | None = None,
    binning: Binning | None = None,
    channels: Channels | None = None,
    variations: Mapping[str, WeightVariation | Detector | RecoilModel] | None = None,
    uses: int = 1,
    rng: Seed = None,
) -> Templates:
    """Simulate and select generator W events, and histogram them.

    Parameters
    ----------
    generated
        Generator records, or an iterable of chunks of them. Memory holds one chunk at a time.
    detector, recoil
        The lepton model, and a recoil library or any other recoil model.
    line_shape
        The mass and width that the events were generated with.
    selection, binning, channels
        As for the data.
    variations
        By name: alternative weights, or a detector or recoil model that differs by one standard
        deviation. All share the events and the random numbers of the nominal templates.
    uses
        The oversampling: how often each event is simulated, each time with a new smearing and
        recoil.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    Templates
        Their ``counts`` are the events ``generated``, ``simulated`` (with reuse) and ``selected``,
        and how many of the selected had a ``borrowed`` recoil.

    Examples
    --------
    This continues the example of `histogram_w`. A library can stand in place of the model.

    >>> from d0recoil.fitting import LineShape
    >>> generator = Generator(mass=80.0, width=2.1)
    >>> templates = fill_templates(
    ...     generator.w(1_000_000, rng=3),
    ...     Detector(),
    ...     ParameterizedRecoil(),
    ...     line_shape=LineShape(mass=generator.mass, width=generator.width),
    ...     rng=4,
    ... )
    >>> int(templates.counts["generated"])
    1000000
    """
    named = (variations or {}).items()
    reweighted = {name: each for name, each in named if isinstance(each, WeightVariation)}
    models = {
        name: (each, recoil) if isinstance(each, Detector) else (detector, each)
        for name, each in named
        if not isinstance(each, WeightVariation)
    }
    templates, *others = fill_models(
        generated, [(detector, recoil), *models.values()], reweighted, line_shape=line_shape,
        selection=selection, binning=binning, channels=channels, uses=uses, rng=rng,
    )  # fmt: skip
    for name, other in zip(models, others, strict=True):
        members = {each: other.matrix(each).sum(axis=1, keepdims=True) for each in OBSERVABLES}
        templates = templates._with_variation(name, "hessian", members)
    return templates


def fill_models(
    generated: ak.Array | Iterable[ak.Array],
    models: Sequence[tuple[Detector, RecoilModel]],
    reweighted: Mapping[str, WeightVariation],
    *,
    line_shape: LineShape,
    selection: Selection | None = None,
    binning: Binning | None = None,
    channels: Channels | None = None,
    uses: int = 1,
    rng: Seed = None,
) -> list[Templates]:
    """Templates for each model from the same random numbers. The first gets the other weights."""
    if uses < 1:
        raise InputError(f"Each event must be used at least once, but uses is {uses}.")
    selection, binning = selection or Selection(), binning or Binning()
    rng, filled = np.random.default_rng(rng), list[Sums]()
    for detector, _ in models:
        # With every vertex at the centre, the radius makes no difference.
        cuts = w_note(selection) | ({"radius": detector.radius} if detector.vertex_spread else {})
        empty = replace(Templates.empty(line_shape, binning, channels), selection=cuts)
        filled.append(Sums(empty, {} if filled else reweighted))
    edges = empty.generated_mass.axes[0].edges
    for chunk in filter(len, in_chunks(generated)):
        group = int(rng.integers(N_GROUPS))
        truths = [Generated.of(chunk, each, edges, empty.channels) for each, _ in models]
        for sums, events in zip(filled, truths, strict=True):
            sums.begin(chunk, events.mass_bins, events.weight, group, uses)
        for _ in range(uses):
            keys = fresh_keys(len(chunk), rng)
            for sums, events, model in zip(filled, truths, models, strict=True):
                for ((measured, bins, weight),) in events.candidates(
                    *model, selection, binning, keys
                ):
                    sums.add(bins, weight, measured.rows, measured.drawn.get("borrowed", UNMARKED))
    return [each.templates() for each in filled]


def fill_templates_from_w(
    events: ak.Array | Iterable[ak.Array],
    *,
    line_shape: LineShape,
    selection: Selection | None = None,
    radius: Radius = ...,
    binning: Binning | None = None,
    channels: Channels | None = None,
    variations: Mapping[str, WeightVariation] | None = None,
    rng: Seed = None,
) -> Templates:
    """Select and histogram reconstructed W events, such as those of a full simulation.

    Parameters
    ----------
    events
        W records before the selection, or chunks of them, with the true ``boson_mass`` in GeV.
    line_shape
        The mass and width that the events were generated with.
    selection, binning, channels
        As for the data.
    radius
        The calorimeter's radius in cm, as in `d0recoil.events.select_w`.
    variations
        Alternative weights by name.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.

    Returns
    -------
    Templates
        As from `fill_templates`.
    """
    binning, rng, cuts = binning or Binning(), np.random.default_rng(rng), {}
    empty = Templates.empty(line_shape, binning, channels)
    sums, edges = Sums(empty, variations or {}), empty.generated_mass.axes[0].edges
    for chunk in filter(len, in_chunks(events)):
        sums.begin(chunk, mass_bins(chunk, edges), weights(chunk), int(rng.integers(N_GROUPS)))
        lean = ak.with_field(chunk, np.arange(len(chunk), dtype=np.uint32), "_row")
        for each in {each.column for each in (variations or {}).values()} - {"weight"}:
            lean = ak.without_field(lean, each)
        passed = select_w(lean, selection, radius=radius).events
        bins, cuts = bins_of_w(passed, binning, empty.channels), applied_cuts(passed)
        sums.add(bins, weights(passed), np.asarray(passed["_row"]), UNMARKED)
    return replace(sums.templates(), selection=cuts)
