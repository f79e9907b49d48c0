"""A figure as the bytes of a file that a journal accepts."""

import io

import matplotlib
from matplotlib.figure import Figure

# Journals refuse Matplotlib's usual Type 3 fonts. Without a salt, an SVG's ids are random.
_SETTINGS: dict = {"pdf.fonttype": 42, "svg.hashsalt": "jaxdm"}
# Without a date, one result always gives the same bytes.
_METADATA = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
# A PDF or an SVG has pixels only for a scatter of very many points.
_DOTS_PER_INCH = {"png": 150, "pdf": 300, "svg": 300}


def without_titles(figure: Figure) -> Figure:
    """The figure, with its own title and those of its axes removed."""
    if figure.get_suptitle():
        figure.suptitle("")
    for ax in figure.axes:
        ax.set_title("")
    return figure


def file_content(figure: Figure, file_format: str) -> bytes:
    """The figure as "png", "pdf" or "svg"."""
    content = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(
            content,
            format=file_format,
            dpi=_DOTS_PER_INCH[file_format],
            metadata=_METADATA[file_format],
        )
    return content.getvalue()
