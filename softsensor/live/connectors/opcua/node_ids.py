"""Nodes as the file writes them: an identifier, in a namespace that is given by its URI."""

import base64
import re
import uuid
from collections.abc import Callable

from softsensor.core.errors import InputError

Identifier = str | int | uuid.UUID | bytes

_ADDRESS = re.compile(r"(?:nsu=(.+?);)?([sigb])=(.+)", re.DOTALL)
_LARGEST_NUMBER = 2**32 - 1
_KINDS: dict[str, Callable[[str], Identifier]] = {
    "s": str,
    "i": int,
    "g": uuid.UUID,
    "b": lambda text: base64.b64decode(text, validate=True),
}


def parse_address(address: str) -> tuple[str | None, Identifier]:
    """Return the namespace's URI, or None for the file's own, and the identifier."""
    if address.startswith("ns="):
        raise InputError(
            f"{address!r} gives its namespace by index, which can change at a restart. Leave that "
            'part off, or write "nsu=URI;" for another namespace than opcua.namespace.'
        )
    problem = InputError(f'{address!r} is not a node. Write it as "s=TI101.PV" or "i=1001".')
    parts = _ADDRESS.fullmatch(address)
    if parts is None:
        raise problem
    try:
        identifier = _KINDS[parts[2]](parts[3])
    except ValueError:
        raise problem from None
    if isinstance(identifier, int) and not 0 <= identifier <= _LARGEST_NUMBER:
        raise problem
    return parts[1], identifier
