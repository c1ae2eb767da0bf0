"""A finished job as something to show or save."""

import html
import json
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any

from softsensor.comparison.record import plain
from softsensor.core.files import PathLike, write_together
from softsensor.report.page import Page

RESULTS_FORMAT = 1


class Report(ABC):
    """A page and its numbers. In Jupyter it shows as the page."""

    @abstractmethod
    def _page(self) -> Page: ...

    @abstractmethod
    def _results(self) -> dict[str, Any]: ...

    @cached_property
    def html(self) -> str:
        """The page: one document that needs no network and no JavaScript."""
        return self._page().render()

    def to_dict(self) -> dict[str, Any]:
        """Return the content of ``results.json``."""
        return {"format": RESULTS_FORMAT, **plain(self._results())}

    def save(self, folder: PathLike) -> Path:
        """Write ``report.html`` and ``results.json`` in ``folder``; return the page's path."""
        page = Path(folder) / "report.html"
        results = json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"
        write_together({page: self.html, page.with_name("results.json"): results})
        return page

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's apart.
        frame = 'title="softsensor report" style="width:100%;height:80vh;border:0" sandbox'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'
