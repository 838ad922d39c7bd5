"""A report, and the forms that it takes. Each form's module is imported only when it is used."""

import os
from pathlib import Path

from experiments.report.content import Content


class Report(Content):
    """A command's `Content`, which prints as text, shows in a notebook, and can be written."""

    def __str__(self) -> str:
        from experiments.report.terminal import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from experiments.report.page import fragment

        return fragment(self)

    def to_json(self) -> str:
        """Return the report as strict JSON."""
        from experiments.report.data import as_json

        return as_json(self)

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write the page, tables and figures as `--out` does, and return the page's path."""
        from experiments.report.folder import check_folder, write_folder

        check_folder(Path(folder))
        write_folder(self, Path(folder))
        return Path(folder, "report.html")
