"""Remake the pictures of the tutorials by running their commands."""

import re
import shutil
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT
from tests.shell import bash

DOCS = ROOT / "docs"
PICTURES = {
    "tutorial-photon.md": {
        "photon-traces.png": "cp traces.png",
        "photon-wigner.png": "mmtomo plot wigner.h5 --panels surface,map --title 'A heralded photon' -o",
    },
    "tutorial-comb.md": {"comb.png": "cp pilot.png"},
    "tutorial-subtraction.md": {"subtraction.png": "cp wigner.png"},
}
SCREEN_PIXELS = 1000


def main():
    from PIL import Image

    for page, pictures in PICTURES.items():
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(ROOT / "sample_data", Path(folder) / "sample_data")
            blocks = re.findall(r"(?ms)^```sh\n(.*?)^```", (DOCS / page).read_text("utf-8"))
            done = bash("\n".join([f"cd '{folder}'", *blocks, *(f"{make} {name}" for name, make in pictures.items())]))
            print(done.out, done.err)
            if done.code:
                raise SystemExit(f"{page} failed")
            for name in pictures:
                with Image.open(Path(folder) / name) as picture:
                    picture.thumbnail((SCREEN_PIXELS, 2 * SCREEN_PIXELS), Image.Resampling.LANCZOS)
                    picture.convert("RGB").quantize(256).save(DOCS / "figures" / name, optimize=True)


if __name__ == "__main__":
    main()
