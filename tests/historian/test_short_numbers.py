from itertools import product

import numpy as np
import pytest

from softsensor.historian.files.short_numbers import short_numbers


def convert(texts, decimal="."):
    lengths = np.array(list(map(len, texts)))
    return short_numbers(";".join(texts).encode(), np.cumsum(lengths + 1) - 1, lengths, decimal)


@pytest.mark.parametrize("decimal", ".,")
def test_the_same_bits_as_float(decimal):
    random = np.random.default_rng(0)
    values = random.normal(size=100_000) * 10.0 ** random.integers(-3, 8, 100_000)
    texts = [
        f"{value:.7f}"[:size].rstrip(".")
        for value, size in zip(values, random.integers(2, 9, len(values)), strict=True)
    ]
    texts += ["99999999", "-9999999", ".1234567", "-.5", "-0", "0"]
    found = convert([text.replace(".", decimal) for text in texts], decimal)
    assert found.tobytes() == np.array(list(map(float, texts))).tobytes()


def test_nothing_else_passes_for_a_number():
    for size in range(1, 5):
        for text in map("".join, product("7.-,: e/", repeat=size)):
            found = convert(["1.5", text])
            assert found is None or found.tolist() == [1.5, float(text)]
    assert convert(["1.5"], None) is None
    assert convert(["123456789"]) is None
