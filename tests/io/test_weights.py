"""Nominal weights, sets of alternative ones, and those that go unused."""

import awkward as ak
import numpy as np
import pytest
from event_samples import columns_of, gather, lhe_file, store

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.io import Sample, read_generator, read_w
from d0recoil.parsing.naming import Names
from d0recoil.parsing.plan import Plan, Request
from d0recoil.parsing.reader import Reader
from d0recoil.parsing.tally import Tally

W = columns_of("l")
NOMINAL = np.where(np.arange(60) % 5, 300.0, -300.0)
RATIOS = np.random.default_rng(1).normal(1, 0.03, (60, 3))
ABSOLUTE = RATIOS * NOMINAL[:, None]
HEADER = """<initrwgt>
<weightgroup name='scale variation' combine='envelope'>
<weight id="1" MUR="2"> muR=2 </weight>
</weightgroup>
<weightgroup type="PDF">
<weight MUF='1' id='2'> member 1 </weight>
<weight id='3'> member 2 </weight>
</weightgroup>
</initrwgt>"""
TAGGED = (
    "<rwgt>\n<wgt id='1'> 3.0 </wgt>\n<wgt id=\"2\">+1.65e+00</wgt><wgt id='3'>\n1.2\n</wgt></rwgt>"
)
SHUFFLED = "<rwgt><wgt id='3'>1.2</wgt><wgt id='1'>3.0</wgt><wgt id='2'>1.65</wgt></rwgt>"
COMPRESSED = "<weights>\n3.0 1.65\n1.2\n</weights>"


@pytest.mark.parametrize(
    ("columns", "wanted"),
    [
        ({"LHEPdfWeight": ak.from_regular(RATIOS)}, "LHEPdfWeight"),
        ({"factors": RATIOS}, "factors"),
        ({"all": ak.from_regular(ABSOLUTE)}, "all"),
        ({f"pdf_{i}": ABSOLUTE[:, i] for i in range(3)}, "pdf_*"),
        ({name: RATIOS[:, i] for i, name in enumerate("cab")}, ["c", "a", "b"]),
        ({"x": 7 * RATIOS, "seven": np.full(60, 7)}, {"column": "x", "nominal": "seven"}),
    ],
)
def test_columns_of_weights_become_ratios(tmp_path, columns, wanted):
    path = store(tmp_path, "ttree", W | columns | {"genWeight": NOMINAL, "pu": W["l_pt"] / 30})
    sample = Sample(files=path, columns={"weight": "genWeight * pu"}, weight_sets={"pdf": wanted})
    events, _ = gather(read_w(sample.replace(cut="l_eta > 0"), chunk_size=30))
    assert str(events.pdf.type.content) == "3 * float64"
    np.testing.assert_allclose(events.pdf, RATIOS[W["l_eta"] > 0])


@pytest.mark.parametrize(
    ("values", "message"),
    [(7 * RATIOS, "close neither to 1"), (ak.Array([[1.0], [1, 1]] * 30), "there are 1 to 2")],
)
def test_weights_that_make_no_set_are_refused(tmp_path, values, message):
    sample = Sample(files=store(tmp_path, "ttree", W | {"x": values}), weight_sets={"pdf": "x"})
    with pytest.raises(InputError, match=message):
        list(read_w(sample))


@pytest.mark.parametrize("tails", [(TAGGED, SHUFFLED), (COMPRESSED, COMPRESSED)])
@pytest.mark.parametrize("wanted", ["PDF", [2, 3], "member *", "[23]"])
def test_lhe_weights_by_group_id_or_pattern(tmp_path, tails, wanted):
    sample = Sample(files=lhe_file(tmp_path, HEADER, tails=tails), weight_sets={"pdf": wanted})
    events, _ = gather(read_generator(sample))
    np.testing.assert_allclose(events.pdf, [[1.1, 0.8]] * 2)
    events, _ = gather(read_generator(sample.replace(columns={"weight": "muR=2"})))
    assert events.weight.to_list() == [3, 3]
    np.testing.assert_allclose(events.pdf, [[0.55, 0.4]] * 2)


def test_an_lhe_weight_that_is_not_there_is_named(tmp_path):
    sample = Sample(files=lhe_file(tmp_path, HEADER, tails=(TAGGED, "")))
    with pytest.raises(InputError, match=r"'CT18', which is not.*groups: scale variation, PDF"):
        list(read_generator(sample.replace(weight_sets={"pdf": "CT18"})))
    with pytest.raises(InputError, match="Event 2: It lacks"):
        list(read_generator(sample.replace(weight_sets={"pdf": "PDF"})))


def hepmc2(folder, last):
    pytest.importorskip("pyhepmc")
    (folder / "a.hepmc").write_text(
        "HepMC::Version 2.06.09\nHepMC::IO_GenEvent-START_EVENT_LISTING\n"
        f'E 0 -1 -1 -1 -1 0 0 2 1 2 0 3 7.0 9.0 2.0\nN 3 "MUR0.5" "MUR2" "{last}"\nU GEV MM\n'
        "V -1 0 0 0 0 0 2 1 0\nP 1 2212 0 0 50 50 0 4 0 0 -1 0\nP 2 2212 0 0 -35 35 0 4 0 0 -1 0\n"
        "P 3 24 5 0 15 82 80.46 2 0 0 -2 0\nV -2 0 0 0 0 0 0 2 0\nP 4 -11 40 0 9 41 0 1 0 0 0 0\n"
        "P 5 12 -35 0 6 35.51 0 1 0 0 0 0\nHepMC::IO_GenEvent-END_EVENT_LISTING\n"
    )
    return Sample(files=folder / "a.hepmc")


def test_hepmc_nominal_weight_is_found_by_its_name(tmp_path):
    sample = hepmc2(tmp_path, "Weight").replace(weight_sets={"scale": "MUR*"})
    events, _ = gather(read_generator(sample))
    assert (events.weight.to_list(), events.scale.to_list()) == ([2], [[3.5, 4.5]])
    sample = hepmc2(tmp_path, "central")
    with pytest.warns(AnalysisWarning, match="no weight has the name of a nominal one"):
        assert gather(read_generator(sample))[0].weight[0] == 7
    assert gather(read_generator(sample.replace(columns={"weight": "central"})))[0].weight[0] == 2


def test_unused_weights_draw_a_warning_until_the_user_chooses(tmp_path):
    harmless = {"Generator_weight": NOMINAL, "puWeightUp": RATIOS[:, 1], "muon_SF": np.ones(60)}
    columns = W | harmless | {"genWeight": NOMINAL, "puWeight": RATIOS[:, 0]}
    sample = Sample(files=store(tmp_path, "ttree", columns))
    with pytest.warns(AnalysisWarning, match=r'in puWeight are not used.*"genWeight \* puWeight"'):
        list(read_w(sample))
    list(read_w(sample.replace(columns={"weight": "genWeight"})))


def test_chunks_in_memory_add_up_to_the_same_notices():
    def tally(columns):
        return Tally.of(Plan.of(Reader(), Request("W"), Names(columns)).convert(columns))

    puppi = {name.replace("met", "PuppiMET"): values for name, values in W.items()}
    assert tally(W).notices() == tally(puppi).notices() == []
    unused, mixed = (tally(W | {"puWeight": RATIOS[:, 0]}) + tally(puppi)).notices()
    assert "puWeight are not used" in unused
    assert "different kinds of MET" in mixed


@pytest.mark.parametrize("absolute", [True, False])
def test_first_rows_of_weight_one_leave_the_divisor_open(tmp_path, absolute):
    rows = {name: np.resize(values, 1200) for name, values in W.items()}
    weight, ratios = np.where(np.arange(1200) < 1100, 1.0, -1.0), np.resize(RATIOS, (1200, 3))
    given = ratios * weight[:, None] if absolute else ratios
    path = store(tmp_path, "ttree", rows | {"weight": weight, "all": ak.from_regular(given)})
    events, _ = gather(read_w(Sample(files=path, weight_sets={"pdf": "all"}), chunk_size=500))
    assert np.allclose(ak.to_numpy(events.pdf), ratios)


@pytest.mark.parametrize(
    "name",
    ["xsecWeight", "muonIDSF", "w_pu", "puWeight2018", "wt", "trigSF", "prescale", "w_nominal"],
)
def test_a_weight_that_differs_only_between_files_is_noticed(tmp_path, name):
    slices = [columns_of("l", seed=n) | {name: np.full(60, 1.0 + n)} for n in range(2)]
    files = [store(tmp_path, "parquet", each, f"s{n}") for n, each in enumerate(slices)]
    list(read_w(Sample(files=files[0])))
    with pytest.warns(AnalysisWarning, match=f"in {name} are not used"):
        list(read_w(Sample(files=files)))
