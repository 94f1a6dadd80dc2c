"""Reading the manual's pages, and running their examples."""

import contextlib
import io
import re
import warnings

import mmtomo_cli
from tests.shell import ROOT, bash

README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# What a new user follows, in the order of the README's table.
COURSE = [
    README,
    *(ROOT / path for path in re.findall(r"(?m)^\| \[.*\]\((docs/tutorials/.*?)\)", README.read_text("utf-8"))),
]
EXAMPLE = re.compile(r"(?ms)^```(?P<kind>sh|python)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?")
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"


def run_examples(page):
    """Run a page's blocks in the working folder. Yields each one's match of `EXAMPLE`, and its printed lines."""
    names = {"__name__": __name__}
    for example in EXAMPLE.finditer(page.read_text("utf-8")):
        if example["kind"] == "python":
            with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
                warnings.simplefilter("error", mmtomo_cli.MmtomoWarning)
                exec(compile(example["code"], page.name, "exec", dont_inherit=True), names)
            yield example, printed.getvalue().splitlines()
        else:
            done = bash(example["code"])
            assert done.code == 0 and "Warning" not in done.err, f"{page.name}: {example['code']}{done.err}"
            yield example, (done.out + done.err).splitlines()


def wording(line):
    """A line without its numbers and its spacing."""
    return " ".join(re.sub(NUMBER, "#", line.replace("p <", "p =")).split())


def estimates(line):
    """Each `value ± error` of a line."""
    return [
        [float(number.replace(",", "")) for number in pair] for pair in re.findall(f"({NUMBER}) +± +({NUMBER})", line)
    ]


def agrees(shown, printed, slack):
    """Whether a page's line is the printed one or a piece of it, with estimates at most `slack` errors off."""

    def close(value, error):
        return any(abs(value - real) <= slack * sigma and sigma / 2 <= error <= 2 * sigma for real, sigma in found)

    found = estimates(printed)
    return wording(shown) in wording(printed) and all(close(*pair) for pair in estimates(shown))
