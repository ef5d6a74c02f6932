"""Small plots as SVG, each narrow enough for a phone. They carry no text from the extract."""

import base64
import io
import re
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#8a939b", "#1c2733"

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "mnar",
    "font.size": 9.5,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
    "text.parse_math": False,
}
WIDTH = 3.7  # inches


@dataclass(frozen=True)
class Plot:
    """A picture, with its title and the text that stands in for it."""

    title: str
    alt: str
    source: str  # a data: address


def plot(
    title: str,
    alt: str,
    x_label: str,
    y_label: str,
    draw: Callable[[Axes], object],
    *,
    height: float = 2.8,
    left: float = 0.72,
) -> Plot:
    """Margins are fixed, in inches, as a layout engine would take longer than the drawing."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(WIDTH, height))
        axes = figure.add_axes(
            (left / WIDTH, 0.5 / height, 1 - (left + 0.2) / WIDTH, 1 - 0.62 / height)
        )
        axes.locator_params(nbins=5)
        draw(axes)
        axes.set_xlabel(x_label)
        axes.yaxis.set_label_coords(0, 0)  # or every tick is measured to place an empty label
        figure.text(0.01, 0.5 + 0.2 / height, y_label, rotation=90, ha="left", va="center")
        svg = io.StringIO()
        figure.savefig(
            svg,
            format="svg",
            metadata={"Date": None, "Creator": None, "Type": None, "Format": None},
        )
    text = re.sub(r"'DejaVu Sans'[^;\"]*", "system-ui, sans-serif", svg.getvalue())
    encoded = base64.b64encode(text[text.index("<svg") :].encode()).decode()
    return Plot(title, alt, f"data:image/svg+xml;base64,{encoded}")
