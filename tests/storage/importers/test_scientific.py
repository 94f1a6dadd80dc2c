import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmtomo_cli.storage.importers.text.scientific import parse_scientific


@pytest.mark.parametrize("style", ["%.6e", "%+.3E", "%.14e"])
def test_the_bits_are_those_of_float(style):
    rng = np.random.default_rng(0)
    table = rng.choice([-1, 0, 1], (500, 3)) * 10 ** rng.uniform(-7, 9, (500, 3))
    cells = [[style % value for value in row] for row in table]
    text = "".join(";".join(row) + "\n" for row in cells)
    exact = np.array([[float(cell) for cell in row] for row in cells])
    assert parse_scientific(text, ";", ".").tobytes() == exact.tobytes()
    assert parse_scientific(text.replace(".", ","), ";", ",").tobytes() == exact.tobytes()


@settings(max_examples=600)
@given(st.lists(st.tuples(st.integers(0, 57), st.sampled_from(["", *"09.,;eE+- \n#n"])), min_size=1, max_size=2))
def test_damaged_text_is_declined_or_read_as_float_reads_it(damage):
    characters = list("1.250e+00;-3.125e-01\n-7.000e+02;4.500e-03\n2.000e+00;1.000e+01\n")
    for place, character in damage:
        characters[place] = character
    text = "".join(characters)
    found = parse_scientific(text, ";", ".")
    assert found is None or found.tolist() == [[float(cell) for cell in line.split(";")] for line in text.splitlines()]
