import gzip
import re

import numpy as np
import pytest
from event_samples import assert_same, gather

from d0recoil.errors import AnalysisWarning, InputError
from d0recoil.io import Sample, read_toml, read_w

HEADER = "l_pt,l_eta,l_phi,met_pt,met_phi\n"
ROWS = "40.5,-0.25,1.5,38.125,-1.75\n1234.5,0.5,-3,31,0.125\n27,0,2.5,45.5,-0.5\n"
CLEAN = HEADER + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Données\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "savetxt": "# " + CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "W candidates, 2010\n\n" + CLEAN,
    "padded title": "W candidates,,,,\n,,,,\n" + CLEAN + ",,,,\n",
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "comment": CLEAN + '# a 5" chamber\n' + "\n",
    "trailing commas": HEADER + ROWS.replace("\n", ",\n"),
    "index": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS.splitlines(True))),
    "joined": CLEAN.replace("27,", HEADER + "27,"),
    "minus sign": CLEAN.replace("-", "−"),
    "notes": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"a,\nb"\n'),
    "words": CLEAN.replace("_", " ").title(),
    "nul": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ",a\0\n"),
    "inches": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',5" pipe\n'),
}


def read(folder, content):
    (folder / "w.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return gather(read_w(Sample(files=folder / "w.csv"), chunk_size=2))[0]


@pytest.mark.parametrize("variant", SAVED)
def test_csv_as_people_save_it(tmp_path, variant):
    events = read(tmp_path, SAVED[variant])
    np.testing.assert_allclose(events.lepton.pt, [40.5, 1234.5, 27])
    assert_same(events, read(tmp_path, CLEAN), 0)


@pytest.mark.parametrize("blank", ["", "NA", "nan", "#N/A", "None"])
def test_a_blank_cell_drops_its_row(tmp_path, blank):
    with pytest.warns(AnalysisWarning, match="1 of 3 rows"):
        assert len(read(tmp_path, CLEAN.replace("40.5", blank))) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS, "no header"),
        (CLEAN.replace("-1.75", '"-1.75'), "quote on line 2 is never closed"),
        (CLEAN.replace("45.5", "4S.5"), "Line 4 has '4S.5' in the column 'met_pt'"),
        (CLEAN[:-10], "Line 4 has 4 values"),
        (CLEAN.replace("27,", "27,5,"), "Line 4 has 6 values"),
        (CLEAN + "Total,1,2,3,4\n", "Line 5 is a summary"),
        (HEADER.replace(",", ";") + "40,125;1;2;30;1\n", "'40,125'.*not clearly"),
        (HEADER.replace("\n", ",l_pt\n") + ROWS.replace("\n", ",1\n"), "Several columns are named"),
        (b"PK\x03\x04\x14\0\0\0\x08\0xl/workbook", "Export a spreadsheet as CSV"),
    ],
)
def test_a_doubtful_csv_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"w\.csv: .*{message}"):
        read(tmp_path, content)


TOML = '# Réglages\n[z]\nfiles = ["é.root"]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_toml_as_windows_saves_it(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_bytes(TOML.replace("\n", newline).encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"z": {"files": ["é.root"]}}


def test_a_code_page_is_harmless_in_a_comment(tmp_path):
    (tmp_path / "a.toml").write_bytes("# Réglages\nx = 1".encode("cp1252"))
    assert read_toml(tmp_path / "a.toml") == {"x": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TOML.encode("cp1252"), "not in UTF-8"),
        (rb'files = ["C:\Users\z.root"]', "line 1.*forward slashes"),
        (rb'files = ["data\new.root"]', "forward slashes"),
        ("unit = “GeV”".encode(), "straight quotes"),
        (b"unit = GeV", "needs quotes"),
        (b"\nlepton_eta = 1,05", "line 2.*decimal point"),
        (None, "no such file"),
    ],
)
def test_bad_toml_is_explained(tmp_path, content, message):
    if content:
        (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.toml: .*{message}"):
        read_toml(tmp_path / "a.toml")
