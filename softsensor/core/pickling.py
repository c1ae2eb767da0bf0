"""Pickles that say which saved format they belong to, so that older ones can be migrated."""

from typing import Any

from softsensor._compat import migrate_pickle

FORMAT_VERSION = 2
_MARK = "_format_version"


class Versioned:
    """The first base of each class that users may write with ``joblib.dump``.

    An older pickle of it goes through the migrations of the saved sensor, with all the objects inside it.
    """

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {_MARK: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_MARK, 1)
        vars(self).update(state if version == FORMAT_VERSION else migrate_pickle(type(self), state, version))
