import tomllib

import awkward as ak
import numpy as np
import pytest
import uproot
from event_samples import assert_same, columns_of, gather, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.events import Selection, w_events, z_events
from d0recoil.io import Sample, describe_files, read_generator, read_w, read_z

Z, W = columns_of("l1", "l2"), columns_of("l")


def settings_for(paths, folder):
    return tomllib.loads(describe_files(paths, relative_to=folder))


def events_of(reader, section, folder, *selection):
    return gather(reader(Sample(**section).relative_to(folder), *selection))[0]


def test_roles_names_and_units_are_guessed(tmp_path):
    z_names = ["pt1", "eta1", "phi1", "el2_pt", "el2_eta", "el2_phi", "MET [MeV]", "phiMET"]
    z = {
        name: each * (1000 if "pt" in ours else 1)
        for name, (ours, each) in zip(z_names, Z.items(), strict=True)
    }
    w = {name: np.degrees(each) if "phi" in name else each for name, each in W.items()}
    generated = columns_of("l", "nu", met=False)
    paths = [store(tmp_path, *args) for args in (("parquet", generated), ("ttree", w), ("csv", z))]
    folder = tmp_path / "settings"
    folder.mkdir()
    text = describe_files(paths, relative_to=folder)
    assert all(
        "GUESS" in line for line in text.splitlines() if line.startswith(("unit", "col", "mass"))
    )
    settings = tomllib.loads(text)
    assert settings["z"]["files"] == ["../sample.csv"]
    assert_same(events_of(read_z, settings["z"], folder), z_events(Z).events)
    assert_same(events_of(read_w, settings["w"], folder), w_events(W).events)
    assert len(events_of(read_generator, {"files": settings["generator"]["files"]}, folder)) == 60


def test_each_tree_finds_its_role(tmp_path):
    with uproot.recreate(tmp_path / "both.root") as file:
        for name, columns in (("a", W), ("b", Z), ("log", {"x": np.ones(99)})):
            file.mktree(name, columns)
    settings = settings_for([tmp_path / "both.root"], tmp_path)
    assert (settings["w"]["tree"], settings["z"]["tree"]) == ("a", "b")


def test_atlas_open_data(tmp_path):
    leptons = {f"lep_{part}": ak.singletons(W[f"l_{part}"]) for part in ("pt", "eta", "phi")}
    one = ak.singletons(np.ones(60, dtype=int))
    leptons |= {"lep_pt": leptons["lep_pt"] * 1000, "lep_charge": one, "lep_type": 11 * one}
    path = store(
        tmp_path, "ttree", leptons | {"met_et": W["met_pt"] * 1000, "met_phi": W["met_phi"]}
    )
    settings = settings_for([path], tmp_path)
    assert settings["generator"] == {"collider": "lhc13", "lepton": "electron"}
    assert settings["detector"]["preset"] == "ideal"
    accepted = (W["l_pt"] > 25) & (abs(W["l_eta"]) < 1.05)
    assert_same(
        events_of(read_w, settings["w"], tmp_path, Selection()),
        w_events(W | {"l_charge": np.ones(60)}).events[accepted],
    )


@pytest.mark.parametrize("name", ['a"b\\c', "x\n[fits]\ny", "<script> é\x7f", "~w[1]"])
def test_names_stay_text_in_values_and_comments(tmp_path, name):
    good, bad = store(tmp_path, "csv", W, name), store(tmp_path, "parquet", {name: [1.0]}, name)
    with pytest.warns(AnalysisWarning, match="Left out"):
        settings = settings_for([good, bad], tmp_path)
    assert list(settings) == ["w"]
    assert len(events_of(read_w, settings["w"], tmp_path)) == 60


def test_a_file_that_needs_other_settings_is_not_mixed_in(tmp_path):
    in_mev = W | {name: W[name] * 1000 for name in ("l_pt", "met_pt")}
    paths = [
        store(tmp_path, "csv", each, name) for name, each in (("a", W), ("b", in_mev), ("c", W))
    ]
    with pytest.warns(AnalysisWarning, match=r"b\.csv: its tree, columns or unit differ"):
        assert settings_for(paths, tmp_path)["w"]["files"] == ["a.csv", "c.csv"]


def test_nothing_usable_is_an_error(tmp_path):
    with pytest.raises(InputError, match=r"for Z events\. The recoil needs MET"):
        settings_for([store(tmp_path, "csv", columns_of("l1", "l2", met=False))], tmp_path)


def atlas_z(folder, name, flavour, *truth):
    """Lepton pairs on the Z peak, with these of the columns of the true boson."""
    one = np.ones(2400)
    mass = 91.2 + 1.25 * np.tan(np.linspace(-1.4, 1.4, len(one)))
    pairs = {"pt": (mass / 2, mass / 2), "eta": (0, 0), "phi": (0, 3.14), "charge": (1, -1)}
    pairs["type"] = flavour, flavour
    columns = {
        f"lep_{part}": ak.from_regular(np.column_stack([x * one for x in pair]))
        for part, pair in pairs.items()
    }
    true = {"boson_pt": 5 * one, "boson_phi": one, "boson_mass": mass}
    columns |= {"met": 10 * one, "met_phi": one} | {name: true[name] for name in truth}
    return store(folder, "ttree", columns, name)


def test_a_simulation_of_the_other_flavour_does_not_displace_the_right_one(tmp_path):
    truth = "boson_pt", "boson_phi", "boson_mass"
    paths = [atlas_z(tmp_path, "data", 13), atlas_z(tmp_path, "ee", 11, *truth)]
    settings = settings_for([*paths, atlas_z(tmp_path, "mumu", 13, *truth)], tmp_path)
    assert "mumu.root" in settings["z_simulation"]["files"]
    assert settings["z_simulation"]["lepton_cut"] == settings["z"]["lepton_cut"]


def test_a_simulation_whose_genpart_has_no_mothers_is_not_mixed_with_data(tmp_path):
    paths = [
        store(tmp_path, "ttree", W | {"GenPart_pt": ak.singletons(W["l_pt"])}, "simulated"),
        store(tmp_path, "ttree", W, "data"),
    ]
    with pytest.warns(AnalysisWarning, match="simulated.root: its events are simulated"):
        assert settings_for(paths, tmp_path)["w"]["files"] == ["data.root"]


def test_lepton_pairs_tell_a_z_simulation_that_has_no_true_mass(tmp_path):
    paths = [atlas_z(tmp_path, "data", 13), atlas_z(tmp_path, "dy", 13, "boson_pt", "boson_phi")]
    assert settings_for(paths, tmp_path)["z_simulation"]["files"] == ["dy.root"]
