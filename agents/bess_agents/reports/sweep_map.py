"""The map of a sweep: which agent wins at each point."""

import textwrap

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bess_agents.reports.figures import render
from bess_agents.reports.overlays import styles
from bess_agents.reports.owner import criterion, winners
from bess_agents.reports.results import Results


def sweep_figure(results: Results, name: str, titles: list[str]) -> bytes:
    """A tile for each point, in the winner's colour. The first setting runs along the bottom."""
    points = {title: results.points[title].values for title in titles}
    settings, looks = list(points[titles[0]]), styles(results.agents)
    across, up = (
        [*dict.fromkeys(str(each.get(key, "")) for each in points.values())] for key in [*settings, ""][:2]
    )
    size = (min(max(1.5 * len(across) + 1.2, 8), 40), min(0.85 * len(up) + 1.5, 40))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    for title, point in points.items():
        values = [*map(str, point.values()), ""]
        x, y, (leaders, margin) = across.index(values[0]), up.index(values[1]), winners(results, title)
        leaders = [agent for agent in results.agents if agent in leaders]
        for k, agent in enumerate(leaders):  # A tie shares its tile.
            corner, width = (x - 0.48 + 0.96 * k / len(leaders), y - 0.47), 0.96 / len(leaders)
            axes.add_patch(
                Rectangle(corner, width, 0.94, color=looks[agent]["color"], alpha=0.35, linewidth=0)
            )
        label = textwrap.fill(("tie: " if len(leaders) > 1 else "") + (", ".join(leaders) or "failed"), 19)
        axes.text(x, y - 0.03, label, ha="center", va="bottom", weight="bold", size=9, parse_math=False)
        axes.text(x, y - 0.12, margin and f"next: {margin}", ha="center", va="top", size=8, parse_math=False)
    axes.set(xlim=(-0.5, len(across) - 0.5), ylim=(-0.5, len(up) - 0.5))
    for axis, ticks, label in zip((axes.xaxis, axes.yaxis), (across, up), [*settings, ""], strict=False):
        axis.set_ticks(range(len(ticks)), ticks, parse_math=False)
        axis.set_label_text(label, parse_math=False)
    return render(figure, f"{name}: {criterion(results, titles[0])}", grid=False)
