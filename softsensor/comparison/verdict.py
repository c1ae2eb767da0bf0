"""The conclusion of a job, in plain words."""

from dataclasses import dataclass
from typing import Literal

Tone = Literal["good", "caution", "bad"]


@dataclass(frozen=True)
class Verdict:
    """What to do, why, and what to watch.

    Attributes
    ----------
    headline : str
        One sentence.
    tone : {"good", "caution", "bad"}
        Whether the result can be used as it is, with reservations, or not at all.
    reasons, cautions : tuple of str
    """

    headline: str
    tone: Tone
    reasons: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
