"""The package's errors and warnings. Any other exception that leaves it is a bug."""

import warnings
from collections.abc import Sequence


class InputError(ValueError):
    """The data, file or setting that was given is at fault. The message names the cause and the remedy."""


class InfeasibleError(InputError):
    """A well-formed request has no solution, such as the steady gain of an integrating plant."""


class SoftSensorWarning(UserWarning):
    """The base of the package's warnings, for use with :func:`warnings.filterwarnings`."""


class DataWarning(SoftSensorWarning):
    """Some of the data were left out or cannot support what was asked."""


class ModelWarning(SoftSensorWarning):
    """A result was computed, but a limit of the model or the method qualifies it."""


def warn_of(sentences: Sequence[str], stacklevel: int) -> None:
    """Raise each sentence as a warning, at ``stacklevel`` as the caller would count it."""
    for sentence in sentences:
        warnings.warn(sentence, DataWarning, stacklevel=stacklevel + 1)
