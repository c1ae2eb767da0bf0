from typing import Literal

import pytest
from pydantic import Field, field_validator

from softsensor.core.errors import InputError
from softsensor.core.schema import Schema, read_toml


class Output(Schema):
    node: str
    gain: float = Field(1.0, gt=0)


class Server(Schema):
    password_env: str | None = None
    endpoint: str = ""
    port: int = 1
    mode: Literal["sign", "encrypt"] = "sign"
    tags: str | list[str] = ""
    outputs: list[Output] = Field(default_factory=list)

    @field_validator("endpoint")
    @classmethod
    def _has_scheme(cls, text):
        if "://" not in text:
            raise InputError("Start it with opc.tcp://, as {scheme} says.")
        return text


class Settings(Schema):
    name: str
    server: Server = Server()


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "plant.toml").write_bytes(text.encode(encoding))
    return read_toml(path, Settings, format=1)


def refusal(tmp_path, text):
    with pytest.raises(InputError, match=r"plant\.toml") as caught:
        read(tmp_path, text)
    return str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_read_as_any_windows_editor_saves_it(tmp_path, encoding):
    text = 'format = 1\r\nname = "Rücklauf °C"\r\n[[server.outputs]]\r\nnode = "a"\r\ngain = 2\r\n'
    settings = read(tmp_path, text, encoding)
    assert (settings.name, settings.server.outputs) == ("Rücklauf °C", [Output(node="a", gain=2.0)])


def test_every_mistake_is_named_at_once(tmp_path):
    text = """format = 1
    [server]
    prot = 1
    port = true
    endpoint = "plant"
    mode = "none"
    tags = ["a", 2]
    outputs = [{node = "a"}, {gain = 0}]
    """
    assert sorted(line.strip() for line in refusal(tmp_path, text).splitlines()[1:]) == [
        "name: This key is missing; add it.",
        "server.endpoint: Start it with opc.tcp://, as {scheme} says.",
        "server.mode: Expected 'sign' or 'encrypt', not 'none'.",
        "server.outputs[2].gain: Expected a number above 0, not 0.",
        "server.outputs[2].node: This key is missing; add it.",
        "server.port: Expected a whole number, not true.",
        "server.prot: There is no key named 'prot'. Did you mean 'port'?",
        "server.tags[2]: Expected text in quotes, not 2.",
    ]


def test_a_union_is_one_mistake(tmp_path):
    message = refusal(tmp_path, 'format = 1\nname = "a"\nserver.tags = 3')
    assert message.endswith("plant.toml: server.tags: Expected text in quotes or a list, not 3.")


@pytest.mark.parametrize(
    "line",
    [
        'server.password = "8675309"',
        "server.password_env = 8675309",
        'server = [{password = "8675309"}]',
        'server = "postgresql://me:8675309@host"',
    ],
)
def test_a_secret_is_not_repeated(tmp_path, line):
    assert "8675309" not in refusal(tmp_path, f'format = 1\nname = "a"\n{line}')


@pytest.mark.parametrize(
    ("text", "expected"),
    [("", "format = 1"), ("format = true", "format = 1"), ("format = 2", "Upgrade"), ("a =", "valid TOML")],
)
def test_another_kind_of_file_is_refused(tmp_path, text, expected):
    assert expected in refusal(tmp_path, text)
