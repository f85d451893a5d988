"""Templates with the library's response and resolution varied."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import awkward as ak
import numpy as np

from d0recoil._typing import Seed
from d0recoil.detector import Detector
from d0recoil.errors import InputError
from d0recoil.fitting import Templates
from d0recoil.recoil import RecoilLibrary
from d0recoil.templates.fill import fill_models, in_chunks

# A library's own errors are often below 1%, and the noise of the simulation would hide their
# effect. This step stands out from it, and is still linear when taken both ways.
_STEP = 0.05


@dataclass(frozen=True, eq=False)
class VariedTemplates:
    """Templates that are varied up and down, from `vary_recoil`. They merge by ``+``.

    Attributes
    ----------
    up, down
        The templates for each nuisance parameter, by name.
    sigmas
        By how many standard deviations each is varied.
    """

    up: Mapping[str, Templates]
    down: Mapping[str, Templates]
    sigmas: Mapping[str, float]

    def __add__(self, other: VariedTemplates) -> VariedTemplates:
        if self.sigmas != other.sigmas:
            raise InputError(f"Variations by {self.sigmas} and by {other.sigmas} cannot merge.")
        return VariedTemplates(
            {name: each + other.up[name] for name, each in self.up.items()},
            {name: each + other.down[name] for name, each in self.down.items()},
            self.sigmas,
        )


def vary_recoil(
    generated: ak.Array | Iterable[ak.Array],
    detector: Detector,
    library: RecoilLibrary,
    *,
    rng: Seed = None,
    **options: Any,
) -> VariedTemplates:
    """Templates for the nuisance parameters ``recoil_response`` and ``recoil_resolution``.

    One standard deviation is that of ``library.variations()``. All four templates share their
    events and random numbers.

    Parameters
    ----------
    generated
        Generator W records, or an iterable of chunks of them.
    detector
        The lepton model.
    library
        The recoil library.
    rng
        A seed or a NumPy random generator. Without it, each call gives other random numbers.
    **options
        The other arguments of `d0recoil.fitting.fill_templates`, of which ``line_shape`` is
        required.

    Returns
    -------
    VariedTemplates
        The ``variations`` that `pyhf_workspace` takes.
    """
    rng = np.random.default_rng(rng)
    models = library.variations(response=_STEP, resolution=_STEP)
    pairs = [(detector, each) for each in models.values()]
    filled = dict(zip(models, fill_models([], pairs, {}, **options), strict=True))
    for chunk in in_chunks(generated):
        more = fill_models(chunk, pairs, {}, rng=int(rng.integers(2**63)), **options)
        filled = {name: filled[name] + each for name, each in zip(models, more, strict=True)}
    errors = library.variations()
    names = {f"recoil_{kind}": kind for kind in ("response", "resolution")}
    return VariedTemplates(
        {name: filled[f"{kind}_up"] for name, kind in names.items()},
        {name: filled[f"{kind}_down"] for name, kind in names.items()},
        {name: _STEP / (getattr(errors[f"{kind}_up"], kind) - 1) for name, kind in names.items()},
    )
