import gzip

import awkward as ak
import numpy as np
import pytest
from event_samples import columns_of, counts, gather, lhe_file, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.io import Sample, read_generator, read_generator_with_columns

ELECTRON, NEUTRINO, PHOTON = np.array([[30.0, 0, 40, 50], [-24, 7, 0, 25], [3, 4, 0, 5]])
BOSON = ELECTRON + NEUTRINO + PHOTON
OTHER = np.array([0.0, 6, 8, 10])
# pdg, status, mother, momentum
SHOWERED = [
    (2, 4, -1, OTHER),
    (-24, 2, 0, BOSON + OTHER),
    (-24, 2, 1, BOSON),
    (22, 1, 1, OTHER),  # radiated by the W before it decays
    (11, 2, 2, ELECTRON + PHOTON),
    (-12, 1, 2, NEUTRINO),
    (11, 1, 4, ELECTRON),
    (22, 2, 4, PHOTON),  # turns into the last two
    (511, 2, 0, OTHER),
    (-11, 1, 8, OTHER),
    (12, 1, 8, OTHER),
    (22, 1, 8, OTHER),
    (11, 1, 7, PHOTON / 2),
    (-11, 1, 7, PHOTON / 2),
]
PHOTOS = [
    (2, 4, -1, OTHER),
    (-24, 2, 0, BOSON),
    (11, 1, 1, ELECTRON),
    (-12, 1, 1, NEUTRINO),
    (22, 1, 1, PHOTON),
]
NO_BOSON = [
    (2, 4, -1, OTHER),
    (11, 2, 0, ELECTRON + PHOTON),
    (-12, 1, 0, NEUTRINO),
    (11, 1, 1, ELECTRON),
    (22, 1, 1, PHOTON),
]
TAU = [
    (2, 4, -1, OTHER),
    (-24, 2, 0, BOSON),
    (15, 2, 1, OTHER),
    (-16, 1, 1, OTHER),
    (11, 1, 2, ELECTRON),
    (-12, 1, 2, NEUTRINO),
]
EVENTS = [SHOWERED, TAU, PHOTOS, NO_BOSON]
WEIGHTS = [1.5, 1.0, -2.0, 0.5]


def lhe(folder):
    text = '<LesHouchesEvents version="1.0">\n'
    text += "<init>\n2212 -2212 980 980 0 0 0 0 3 1\n1 0 1 1\n</init>\n"
    for event, weight in zip(EVENTS, WEIGHTS, strict=True):
        text += f"<event>\n{len(event)} 1 {weight} 80 0.007 0.1\n"
        for pdg, status, mother, momentum in event:
            text += f"{pdg} {status} {mother + 1} 0 0 0 {' '.join(map(str, momentum))} 0 0 9\n"
        text += "#aMCatNLO 1 5 2 2 1\n</event>\n"
    (folder / "w.lhe").write_text(
        text + "</LesHouchesEvents>\n #Random number generator exit values\n"
    )
    return folder / "w.lhe"


def lhe_gzip(folder):
    (folder / "w.lhe.gz").write_bytes(gzip.compress(lhe(folder).read_bytes()))
    return folder / "w.lhe.gz"


def hepmc(folder, version="hepmc3", unit="GEV"):
    pyhepmc = pytest.importorskip("pyhepmc")
    with pyhepmc.open(folder / "w.hepmc", "w", format=version) as file:
        for rows, weight in zip(EVENTS, WEIGHTS, strict=True):
            event = pyhepmc.GenEvent(getattr(pyhepmc.Units, unit), pyhepmc.Units.MM)
            scale = 1000 if unit == "MEV" else 1
            particles = [pyhepmc.GenParticle(p * scale, pdg, status) for pdg, status, _, p in rows]
            for mother in sorted({row[2] for row in rows} - {-1}):
                vertex = pyhepmc.GenVertex()
                vertex.add_particle_in(particles[mother])
                for particle, row in zip(particles, rows, strict=True):
                    if row[2] == mother:
                        vertex.add_particle_out(particle)
                event.add_vertex(vertex)
            event.weights = [weight]
            file.write(event)
    return folder / "w.hepmc"


def hepmc2_in_mev(folder):
    return hepmc(folder, "hepmc2", "MEV")


def nanoaod(folder):
    def particle(pdg, status, mother, momentum):
        px, py, pz, energy = momentum
        pt, mass = np.hypot(px, py), np.sqrt(energy**2 - px**2 - py**2 - pz**2)
        polar = {"pt": pt, "eta": np.arcsinh(pz / pt), "phi": np.arctan2(py, px), "mass": mass}
        return polar | {"pdgId": pdg, "status": status, "genPartIdxMother": mother}

    particles = ak.Array([[particle(*row) for row in event] for event in EVENTS])
    return store(folder, "ttree", {"GenPart": particles, "genWeight": np.array(WEIGHTS)})


def table(vectors):
    return np.transpose([vectors[part] for part in ("px", "py", "pz", "E")])


@pytest.mark.parametrize("write", [lhe, lhe_gzip, hepmc, hepmc2_in_mev, nanoaod])
@pytest.mark.parametrize("size", [1, 100])
def test_the_decay_is_found_among_other_leptons_and_photons(tmp_path, write, size):
    with pytest.warns(AnalysisWarning, match="1 of 4 events were skipped: 1 with no W decay"):
        events, cutflow = gather(read_generator(Sample(files=write(tmp_path)), chunk_size=size))
    assert counts(cutflow) == [4, 4, 3, 3, 3]
    assert events.weight.to_list() == [1.5, -2, 0.5]
    assert events.charge.to_list() == [-1] * 3
    found = (events.l1, events.l2, ak.flatten(events.photons), events.boson)
    for vectors, expected in zip(found, (ELECTRON, NEUTRINO, PHOTON, BOSON), strict=True):
        np.testing.assert_allclose(table(vectors), [expected] * 3, atol=1e-9)


@pytest.mark.parametrize("options", [{"boson": "Z"}, {"lepton": "muon"}])
def test_a_sample_of_something_else_is_an_error(tmp_path, options):
    with pytest.raises(InputError, match=r"w\.lhe: no event is left. 4 of 4 events were skipped"):
        list(read_generator(Sample(files=lhe(tmp_path)), **options))


@pytest.mark.parametrize("write", [lhe, lhe_gzip, hepmc])
def test_a_truncated_file_is_an_error(tmp_path, write):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-90])
    with pytest.raises(InputError, match="truncated"):
        list(read_generator(Sample(files=path)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<header>", "<header>\n\x1b[1;31m pt < 10 & \xe9 <!-- -- --> <event>"),
        ("</init>", "# a remark\n</init>"),
        ("<event>", "<event npLO=' -1 ' >"),
        ("</event>", "\n#pdf 1 2\n<mgrwt>\n<rscale> 0 1</mgrwt>\n</event>"),
        ("\n", "\r\n"),
        ("E+", "D+"),
        ("E+01", "+001"),
        (" 0 9\n", " 0. 9. 7 more\n"),
    ],
)
def test_lhe_is_not_xml(tmp_path, old, new):
    path = lhe_file(tmp_path, tails=[""] * 2)
    assert old in path.read_text()
    path.write_bytes(2 * path.read_text().replace(old, new).encode("latin1"))  # as cat joins files
    events, _ = gather(read_generator(Sample(files=path), chunk_size=3))
    assert (events.l1.px.to_list(), events.weight.to_list()) == ([40] * 4, [1.5] * 4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("-16", "<"), "damaged in event 2"),
        (lambda text: text.replace("</event>", "", 1), "damaged in event 1"),
        (lambda text: text.replace("\n6 1 1.0", "\n7 1 1.0"), "damaged in event 2"),
        (lambda text: text[:-90] + text, "Event 4: Another file starts here"),
        (lambda text: text + text[:-90], "truncated"),
    ],
)
def test_a_damaged_lhe_file_is_an_error(tmp_path, damage, message):
    path = lhe(tmp_path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        list(read_generator(Sample(files=path)))


def test_a_setting_that_lhe_cannot_honour_is_refused(tmp_path):
    with pytest.raises(InputError, match="no setting cut"):
        list(read_generator(Sample(files=lhe(tmp_path), cut="l_pt > 3")))


def test_lhe_gives_flat_columns_and_nanoaod_its_own(tmp_path):
    with pytest.warns(AnalysisWarning, match="skipped"):
        (flat,), (nano,) = (
            read_generator_with_columns(Sample(files=w(tmp_path))) for w in (lhe, nanoaod)
        )
    assert (flat.columns["event"].tolist(), flat.usable.tolist()) == ([0, 2, 3], [True] * 3)
    np.testing.assert_allclose(flat.columns["nu_pt"], 25)
    assert nano.usable.tolist() == [True, False, True, True]
    assert nano.columns["genWeight"].tolist() == WEIGHTS


def test_flat_bosons_without_pt_get_a_warning(tmp_path):
    columns = columns_of("l", "nu", met=False)
    columns |= {"nu_pt": columns["l_pt"], "nu_phi": columns["l_phi"] + np.pi}
    with pytest.warns(AnalysisWarning, match="60 of 60 bosons have no pT.*Shower"):
        list(read_generator(Sample(files=store(tmp_path, "parquet", columns))))


def test_a_flat_z_sample_is_not_taken_for_a_w_sample(tmp_path):
    sample = Sample(files=store(tmp_path, "csv", columns_of("l1", "l2", met=False)))
    assert gather(read_generator(sample, boson="Z"))[1].passed == 60
    assert len(next(read_generator_with_columns(sample)).events) == 60
    with pytest.raises(InputError, match=r"missing for W events.*nu_pt"):
        list(read_generator(sample))
