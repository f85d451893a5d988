import warnings

import awkward as ak
import numpy as np
import pytest
import vector
from event_samples import columns_of, counts

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection, w_events_from_leptons, z_events_from_leptons


def collection(rows=400):
    rng = np.random.default_rng(3)
    number = rng.integers(0, 5, rows)
    flat = {name[2:]: each for name, each in columns_of("l", rows=number.sum(), met=False).items()}
    flat["charge"] = rng.choice([-1, 1], number.sum())
    met = vector.zip({"pt": rng.uniform(1, 50, rows), "phi": rng.uniform(-3, 3, rows)})
    return ak.unflatten(ak.zip(flat), number), met, rng.normal(0, 30, rows)


@pytest.mark.parametrize("radius", [None, 90.0])
@pytest.mark.parametrize("cartesian", [False, True])
def test_counting_matches_a_loop_over_events(radius, cartesian):
    leptons, met, z = collection()
    expected_w, expected_z = [], []
    for row, candidates in enumerate(leptons.to_list()):
        shift = z[row] / radius if radius else 0
        good = [
            c for c in candidates if c["pt"] > 25 and abs(np.sinh(c["eta"]) + shift) < np.sinh(1.05)
        ]
        pts = sorted((each["pt"] for each in good), reverse=True)
        if len(good) == 1:
            expected_w.append([*pts, z[row]])
        if len(good) == 2 and good[0]["charge"] != good[1]["charge"]:
            expected_z.append([*pts, z[row]])
    if cartesian:
        vectors = vector.Array(leptons)
        parts = {"px": vectors.px, "py": vectors.py, "pz": vectors.pz}
        leptons = vector.zip(parts | {"pdgId": -13 * leptons.charge})
    ws = w_events_from_leptons(leptons, met, radius=radius, vertex_z=z).events
    zs = z_events_from_leptons(leptons, met, radius=radius, vertex_z=z).events
    np.testing.assert_allclose(np.transpose([ws.lepton.pt, ws.vertex_z]), expected_w)
    np.testing.assert_allclose(np.transpose([zs.l1.pt, zs.l2.pt, zs.vertex_z]), expected_z)


def test_a_z_with_one_unknown_lepton_is_no_w_but_padding_is_harmless():
    pt = ak.Array([[40, np.nan], [40, None], [41, -999], [42]])
    leptons = ak.zip({"pt": pt, "eta": 0.0, "phi": 1.0})
    with pytest.warns(AnalysisWarning, match="2 of 4 rows"):
        events, cutflow = w_events_from_leptons(leptons, collection(4)[1])
    assert counts(cutflow) == [4, 2, 2, 2]
    np.testing.assert_allclose(events.lepton.pt, [41, 42])


def test_an_empty_chunk_merges_as_nothing():
    leptons, met, _ = collection()
    whole, empty = (z_events_from_leptons(leptons[:n], met[:n]) for n in (400, 0))
    assert whole.cutflow + empty.cutflow == whole.cutflow
    assert empty.events.type.content == whole.events.type.content


def test_a_wrong_unit_is_found_although_no_lepton_would_count():
    with pytest.raises(InputError, match='unit = "GeV"'):
        z_events_from_leptons(*collection()[:2], unit="MeV")


def test_a_z_needs_charges():
    leptons, met, _ = collection()
    with pytest.raises(InputError, match="opposite charge"):
        z_events_from_leptons(leptons[["pt", "eta", "phi"]], met)


def test_nanoevents(data_dir):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # coffea's, about cross-references that the file lacks
        nanoevents = pytest.importorskip("coffea.nanoevents")
        path = str(data_dir / "nanoaod" / "nano_dy.root")
        events = nanoevents.NanoEventsFactory.from_root({path: "Events"}).events()
    cuts = Selection(lepton_pt=20, lepton_eta=2.4)
    z = z_events_from_leptons(events.Muon, events.MET, cuts, weight=events.genWeight).events
    good = events.Muon[(events.Muon.pt > 20) & (abs(events.Muon.eta) < 2.4)]
    paired = (ak.num(good) == 2) & (ak.sum(good.charge, axis=1) == 0)
    assert len(z) > 0
    np.testing.assert_allclose(z.l2.pt, good[paired].pt[:, 1], rtol=1e-12)
    np.testing.assert_allclose(z.met.pt, events.MET.pt[paired], rtol=1e-12)
    np.testing.assert_array_equal(z.weight, events.genWeight[paired])
