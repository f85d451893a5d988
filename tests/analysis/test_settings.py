import hist
import pytest
import uproot

from d0recoil import Analysis, InputError

Z = '[z]\nfiles = ["z.root"]\n'


def load(folder, text):
    (folder / "analysis.toml").write_text(text, "utf-8")
    return Analysis.from_toml(folder / "analysis.toml")


def test_paths_start_from_the_file_and_defaults_are_the_papers(tmp_path):
    analysis = load(tmp_path, Z + '[generator]\nfiles = "gen.root"\nmass = 80.4\nwidth = 2.1\n')
    assert analysis.z.files == (str(tmp_path / "z.root"),)
    assert analysis.generator.sample.files == (str(tmp_path / "gen.root"),)
    assert analysis.detector.scale == 1.0015
    assert analysis.fits.ranges["width_mt"] == (100, 200)
    assert Analysis(**analysis.model_dump()).model_dump_json() == analysis.model_dump_json()


def test_a_table_comes_from_a_histogram_in_a_file(tmp_path):
    with uproot.recreate(tmp_path / "tables.root") as file:
        file["eff"] = hist.Hist(hist.axis.Regular(2, 0, 2), data=[0.9, 0.6])
    text = Z + '[detector.efficiency]\neta = { file = "tables.root", name = "eff" }\n'
    assert load(tmp_path, text).detector.efficiency.eta.values == (0.9, 0.6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "z is missing"),
        (Z + "[selecton]\n", "Did you mean 'selection'"),
        (
            Z + "[selection]\nmax_recoi = 3\n",
            "selection: unknown key 'max_recoi'. Did you mean 'max_recoil'",
        ),
        (Z + "[detector]\nresolution = { konstant = 0.1 }\n", "Did you mean 'constant'"),
        (Z + "[detector]\nresolution = 0.1\n", "detector.resolution: it should be a table"),
        (Z + '[detector]\npreset = "cms"\n', "'d0' or 'ideal'"),
        (Z + '[detector]\nlepton = "muon"\n', 'set lepton = "muon" in'),
        (Z + '[detector.efficiency]\npt = { file = "none.root" }\n', "none.root"),
        (Z + '[generator]\nfiles = ["g.root"]\n', "give the mass and the width"),
        (Z + '[generator]\nunit = "MeV"\n', "no files are given"),
        (Z + "[generator]\nmass = 80400\n", "Give it in GeV"),
        (Z + "[fits]\nmass_mt = [90, 60]\n", "must be below the upper"),
        (Z + "[fits]\nmass_mt = [60.1, 90]\n", "multiples of 0.5"),
        (Z + "[fits]\nwidth_mt = [100, 300]\n", "beyond max_mt"),
        (Z + "[library]\npt_width = 0.0001\n", "library.pt_width"),
        (Z + "[library]\nangles = 1000000\n", "library.angles"),
        (Z + "[templates]\nbin_width = 1e-6\n", "the limit is 4000"),
        (Z + "[selection]\nlepton_pt = nan\n", "finite"),
        (Z + "cut = '__import__(\"os\").getcwd()'\n", "z.cut"),
        (
            Z + '[[backgrounds]]\nname = "a"\nfile = "b.root"\nfraction = 0.1\n',
            "name its histograms",
        ),
        (Z + '[blinding]\npassphrase = " "\n', "not empty"),
        ("[z]\nfiles = []\n", "z.files"),
        ("[z\n", "not valid TOML"),
    ],
)
def test_a_mistake_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, text)
    assert str(tmp_path) in str(caught.value)
    assert "pydantic" not in str(caught.value)
