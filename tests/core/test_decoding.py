import pytest

from softsensor.core.errors import InputError
from softsensor.core.files import decode

WESTERN = [
    "",
    "T°",
    "°C;°C;m³;m²\r\n",
    '"t","T (°C)","½","‰"\n0|--|***|?|~\n',
    "t,ÄÖÜ_ÄÖÜ,TÉMP_Ü\n" + "0,1,2\n" * 500,
    "# coding: cp1252\nÖl = 1",
    "\tµS/cm,±,€",
    "0,1,2\n" * 5000 + "3,4,5 °C\n",
]


@pytest.mark.parametrize("text", WESTERN, ids=range(len(WESTERN)))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_that_is_unlike_prose_comes_back_as_it_was(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("text", ["Время;Температура", "温度,流量", "Δp", "\x1b[0m é"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_read_in_any_script(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_bytes_that_are_no_text_are_refused():
    with pytest.raises(InputError, match=r"a\.toml is not text.*UTF-8"):
        decode(b"\x81\x8d\x90", "a.toml")
