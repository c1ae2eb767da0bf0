"""The saved sensor: its keys, its encoding as JSON, and the migrations from earlier versions."""

from softsensor.online.persistence.catalogue import register
from softsensor.online.persistence.migration import add, drop, rename

__all__ = ["add", "drop", "register", "rename"]
