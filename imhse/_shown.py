"""Models and results as HTML. `imhse.report` lies above them, so it is loaded only on a call."""

from imhse._files import PathLike


class Displayed:
    """Shows as a summary with tables in Jupyter."""

    def _repr_html_(self) -> str:
        from imhse.report._write import notebook_html

        return notebook_html(self)


class Reported(Displayed):
    def report(self, path: PathLike) -> None:
        """Write one HTML file that works offline: the findings, plots, assumptions and model."""
        from imhse.report._write import write_report

        write_report(self, path)
