"""A figure as the bytes of a file that a journal accepts."""

import io

import matplotlib
from matplotlib.figure import Figure

# Journals refuse Matplotlib's usual Type 3 fonts. Without a salt, an SVG's ids are random.
_SETTINGS: dict = {"pdf.fonttype": 42, "svg.hashsalt": "jaxdm"}


def remove_titles(figure: Figure) -> None:
    """Remove the figure's own title and those of its axes."""
    if figure.get_suptitle():
        figure.suptitle("")
    for ax in figure.axes:
        ax.set_title("")


def file_content(figure: Figure, file_format: str) -> bytes:
    """The figure as "png", "pdf" or "svg".

    The last two hold no date, so that one result always gives the same bytes. Their resolution
    matters only for a scatter of very many points.
    """
    content = io.BytesIO()
    if file_format == "png":
        figure.savefig(content, format="png", dpi=150)
        return content.getvalue()
    date_key = "CreationDate" if file_format == "pdf" else "Date"
    metadata = {date_key: None}
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(content, format=file_format, dpi=300, metadata=metadata)
    return content.getvalue()
