"""Remake the pictures and the printed output of the README and the tutorials, by running their commands."""

import os
import tempfile
from difflib import SequenceMatcher

from PIL import Image

from tests.manual import COURSE, DOCS, run_examples, wording

# Each picture of the manual, and the file that an example writes.
PICTURES = {
    "cat-q.png": "q.png",
    "own-q.png": "own-q.png",
    "photon-traces.png": "traces.png",
    "photon-wigner.png": "wigner.png",
    "analyser.png": "sweep.png",
    "comb.png": "pilot.png",
    "subtraction.png": "subtracted.png",
}
SCREEN_PIXELS = 1400


def refreshed(shown, printed):
    """The printed line that stands for a line of a page: the closest in its words, and then in its numbers."""

    def likeness(line):
        pairs = (wording(shown), wording(line)), (shown, line)
        return [SequenceMatcher(None, *pair).ratio() for pair in pairs]

    return max(printed, key=likeness) if shown else ""


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in COURSE:
            text = page.read_text("utf-8")
            for example, printed in run_examples(page):
                if example["shown"]:
                    lines = [refreshed(line, printed) + "\n" for line in example["shown"].splitlines()]
                    text = text.replace(
                        example[0], example[0].removesuffix(example["shown"] + "```") + "".join(lines) + "```"
                    )
            page.write_text(text, "utf-8")
        for name, written in PICTURES.items():
            with Image.open(written) as picture:
                picture.thumbnail((SCREEN_PIXELS, 2 * SCREEN_PIXELS), Image.Resampling.LANCZOS)
                picture.convert("RGB").quantize(256).save(DOCS / "figures" / name, optimize=True)
        os.chdir(DOCS)
    print("Read the changes with git diff: the text around an output may quote its numbers.")


if __name__ == "__main__":
    main()
