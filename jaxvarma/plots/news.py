"""What moved an estimate between two vintages."""

import numpy as np

from ..results.news import News
from .canvas import GUIDE, MODEL, Panels, legend_above, panels, unwrap, variable_names

_COLOURS = {"release": MODEL, "revision": "C1", "withdrawal": GUIDE}


def plot_news(news: News, ax: "Panels | None" = None) -> Panels:
    """Draw the impact of each variable's releases and revisions, the largest on top.

    Args:
        news: What `Fit.news` gave.
        ax: The axes to draw on.
    """
    if not isinstance(news, News):
        raise ValueError(f"Expected the result of Fit.news; got {type(news).__name__}.")
    known = news.labels and news.labels.variables
    count = len(known) if known else int(news.variables.max(initial=0)) + 1
    names = variable_names(known, count)
    sizes = np.bincount(news.variables, np.abs(news.impacts), len(names))
    shown = [i for i in np.argsort(sizes) if i in news.variables]
    kinds = [kind for kind in _COLOURS if kind in news.kinds]

    axes = panels(ax, (1, 1), (7, 1 + 0.3 * len(shown)))
    panel, height = axes[0, 0], 0.8 / max(len(kinds), 1)
    for j, kind in enumerate(kinds):
        totals = np.bincount(news.variables, news.impacts * (news.kinds == kind), count)
        places = np.arange(len(shown)) + 0.4 - (j + 0.5) * height
        panel.barh(
            places, totals[shown], height, color=_COLOURS[kind], label=f"{kind}s"
        )
    panel.set_yticks(np.arange(len(shown)), [names[i] for i in shown])
    panel.axvline(0, color=GUIDE, lw=0.8)
    panel.set_xlabel("impact")
    panel.set_title(f"From {news.old:.4g} to {news.new:.4g}", loc="left")
    if kinds:
        legend_above(panel, len(kinds))
    return unwrap(axes)
