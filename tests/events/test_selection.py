import awkward as ak
import numpy as np
import pytest
from event_samples import columns_of, counts

from d0recoil.errors import InputError
from d0recoil.events import (
    CutFlow,
    Selection,
    select_library_z,
    select_w,
    select_z,
    w_events,
    z_events,
)
from d0recoil.events.selection import detector_eta

CUTS = Selection(max_recoil=30, mt=(60, 95))


def flow(masks):
    return [len(masks[0]), *np.logical_and.accumulate(masks).sum(axis=1)]


@pytest.mark.parametrize("radius", [None, 90.0])
def test_w_selection_matches_the_vector_package(radius):
    events = w_events(columns_of("l", rows=3000, weight=(-1, 2), vertex_z=(-60, 60))).events
    lepton, met = events.lepton.to_Vector2D(), events.met
    eta = np.arcsinh(np.sinh(events.lepton.eta) + events.vertex_z / (radius or np.inf))
    np.testing.assert_allclose(detector_eta(events.lepton, events, radius), eta, atol=1e-12)
    mt = np.sqrt(2 * lepton.pt * met.pt * (1 - np.cos(lepton.deltaphi(met))))
    masks = [lepton.pt > 25, abs(eta) < 1.05, met.pt > 25, (lepton + met).pt < 30]
    masks = np.array([*masks, (mt > 60) & (mt < 95)])
    selected, cutflow = select_w(events, CUTS, radius=radius)
    assert counts(cutflow) == flow(masks)
    assert len(set(counts(cutflow))) == 6
    assert selected.to_list() == events[masks.all(axis=0)].to_list()
    assert cutflow.to_list()[-1]["weight"] == pytest.approx(ak.sum(selected.weight))


def test_z_candidates_are_cut_on_the_recoil_but_a_librarys_are_not():
    events = z_events(columns_of("l1", "l2", rows=3000)).events
    l1, l2 = events.l1, events.l2
    mass, u = (l1 + l2).mass, ((l1 + l2).to_Vector2D() + events.met).pt
    common = [(l1.pt > 25) & (l2.pt > 25), (abs(l1.eta) < 1.05) & (abs(l2.eta) < 1.05)]
    common.append((mass > 70) & (mass < 110))
    assert counts(select_z(events, CUTS).cutflow) == flow(np.array([*common, u < 30]))
    assert counts(select_library_z(events, CUTS).cutflow) == flow(np.array([*common, mass > 85]))


def test_cut_flows_merge_chain_and_refuse_strangers():
    read = w_events(columns_of("l", rows=200))
    parts = [select_w(read.events[part]).cutflow for part in np.s_[:7, 7:7, 7:]]
    whole = select_w(read.events).cutflow
    assert sum(parts, CutFlow()) == whole
    assert counts(read.cutflow.then(whole)) == [200, *counts(whole)]
    assert whole.lost("lepton pT > 25") == ak.sum(read.events.lepton.pt <= 25)
    assert "recoil &lt; 15" in whole._repr_html_()
    with pytest.raises(InputError, match="cannot merge"):
        whole + read.cutflow
