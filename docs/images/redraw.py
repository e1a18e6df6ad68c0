"""Draws the manual's pictures again, from the examples, `lindflow paper` and the code in pictures.md.

Run `python docs/images/redraw.py`, and look at what changed.
"""

import contextlib
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image

IMAGES = Path(__file__).resolve().parent
PIXELS_PER_INCH = 170

matplotlib.use("agg")
with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
    for script in sorted((IMAGES.parents[1] / "examples").glob("*.py")):
        with matplotlib.rc_context():
            runpy.run_path(str(script), run_name="__main__")
        pyplot.close("all")
    subprocess.run([sys.executable, "-m", "lindflow", "paper", "."], check=True)
    page = (IMAGES.parent / "pictures.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)), {})
    for drawn in Path().glob("*.png"):
        with Image.open(drawn) as image:
            size = [round(side * PIXELS_PER_INCH / image.info["dpi"][0]) for side in image.size]
            small = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
        small.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
            IMAGES / drawn.name, optimize=True
        )
