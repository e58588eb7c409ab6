"""Results as HTML: a whole page for a file, and a summary for a notebook."""

from importlib import import_module
from typing import Any

from imhse._files import PathLike, atomic_write, check_target
from imhse.errors import ImhseError
from imhse.model import Model
from imhse.report._model_sections import model_summary, subject
from imhse.report._page import Page, render_fragment, render_page

# By the name of the result's class, so that a report loads only the study it is about.
_PAGES = {"Result": "estimate", "Batch": "batch", "FitResult": "fit", "Diagnosis": "diagnosis"}


def _page(result: Any) -> Page:
    for kind in type(result).__mro__:
        if kind.__module__.startswith("imhse.") and (name := _PAGES.get(kind.__name__)):
            return getattr(import_module(f"imhse.report._{name}_page"), f"{name}_page")(result)
    raise ImhseError(f"A report needs the result of estimate, fit, diagnose or batch, not a {type(result).__name__}.")


def write_report(result: Any, path: PathLike) -> None:
    """Write the result of `estimate`, `fit`, `diagnose` or `batch` as one HTML file that works offline."""
    page = _page(result)
    check_target(path, page.inputs)
    text = render_page(page)
    with atomic_write(path, page.inputs) as file:
        file.write(text)


def notebook_html(shown: Any) -> str:
    """What Jupyter displays for a model or a result."""
    if isinstance(shown, Model):
        return render_fragment(subject(shown), model_summary(shown))
    page = _page(shown)
    return render_fragment(page.headline, page.findings)
