"""Making a recoil correction, and applying it. The times are CPU times."""

from __future__ import annotations

import json
import resource
import time
from functools import partial
from typing import Any

import awkward as ak
import numpy as np
import timing
from correctionlib import CorrectionSet
from skewed_toy import PILE_UP_AND_JETS, SkewedToy, columns, number

from d0recoil.correction import CorrectionInput, build_correction
from d0recoil.export import cms_correction_set

CHUNK, CHUNKS, EVENTS = 250_000, 4, 1_000_000
best_of = partial(timing.best_of, clock=time.process_time)


def correction() -> list[dict[str, Any]]:
    toy = SkewedToy(pile_up=25)
    sides = [
        [each.z(CHUNK, CHUNKS * side + chunk) for chunk in range(CHUNKS)]
        for side, each in enumerate((toy, toy.simulation()))
    ]

    def build() -> Any:
        parts = [[CorrectionInput.from_events(x, PILE_UP_AND_JETS) for x in side] for side in sides]
        return build_correction(*(sum(side[1:], side[0]) for side in parts))

    building, made = best_of(1, build)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in kB, on Linux
    replicas = best_of(1, lambda: list(made.replicas(50, rng=1)))[0]

    events = toy.simulation().z(EVENTS, 99)
    boson, recoil, given = events.boson, events.recoil, columns(events)
    polar = [ak.zip({"pt": each.pt, "phi": each.phi}) for each in (boson, recoil)]
    exported = CorrectionSet.from_string(json.dumps(cms_correction_set(made)))
    method, jets = exported["Recoil_correction_QuantileMapHist"], np.asarray(events.njets, float)
    true, pt = number(boson), np.asarray(boson.pt)
    old = -(number(recoil) + true) * pt / true
    parts = {"Upara": old.real.copy(), "Uperp": old.imag.copy()}

    seconds, ours = best_of(15, lambda: made.apply(boson, recoil, conditions=given))
    from_polar = best_of(15, lambda: made.apply(*polar, conditions=given))[0]
    baseline, theirs = best_of(
        2, lambda: [method.evaluate("", jets, pt, *x) for x in parts.items()]
    )
    assert abs(np.std((number(ours) * pt / true).imag) / np.std(theirs[1]) - 1) < 0.005
    against = {"baseline": "correctionlib, without the projections", "baseline_seconds": baseline}
    return [
        {
            "work": f"A correction from a million events a side ({memory:.1f} GB)",
            "seconds": building,
        },
        {"work": "50 replicas of it", "seconds": replicas},
        {
            "work": "`correction.apply`, a million events",
            "seconds": seconds,
            **against,
            "target": 8,
        },
        {"work": "The same from (pT, φ)", "seconds": from_polar, **against},
    ]
