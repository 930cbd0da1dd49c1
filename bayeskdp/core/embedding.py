"""Pictures inside a report's page."""

import base64
import io

from matplotlib.figure import Figure

_DPI = 100


def data_uri(figure: Figure) -> str:
    """The figure as a PNG that needs no file beside the page."""
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
