"""Run notebooks and store their outputs, which the manual shows.

python tutorials/refresh.py                          # all of them
python tutorials/refresh.py tutorials/6-lhc.ipynb
"""

import base64
import io
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

# Python puts the file of the cell before a warning, and repeats the line of code after it.
WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)
TEMPORARY = re.compile(re.escape(tempfile.gettempdir()) + r"/tmp\w+/")


def with_palette(png):
    """The picture in 128 colours, which takes about a third of the space."""
    picture, stored = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        stored, "png", optimize=True
    )
    return base64.b64encode(stored.getvalue()).decode()


def is_progress_bar(output):
    """coffea's leaves a widget and an empty text."""
    data = output.get("data", {})
    return any("widget" in kind for kind in data) or not data.get("text/plain", "-").strip()


def store(notebook, path):
    """Write it with small pictures, and with nothing that tells of this computer."""
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if not is_progress_bar(each)]
        for output in cell.get("outputs", []):
            if "text" in output:
                output.text = WARNING.sub(r"\1", output.text)
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    path.write_text(TEMPORARY.sub("", nbformat.writes(notebook)) + "\n", "utf-8")


if __name__ == "__main__":
    for each in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        read = nbformat.read(each, as_version=4)
        store(NotebookClient(read, timeout=None, coalesce_streams=True).execute(), Path(each))
        print(each)
