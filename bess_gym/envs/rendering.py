"""Pictures and text of the cells against their bands. Nothing is imported or drawn until it is asked for."""

import numpy as np

from bess_gym.envs.core import Packs

MODES = ["rgb_array", "ansi"]
_MAX_TEXT_ROWS = 20
_HALF_GAUGE = 12  # characters for two bands
_INSIDE, _OUTSIDE = "#2166ac", "#d6301d"


def check_mode(mode: str | None) -> str | None:
    if mode is not None and mode not in MODES:
        raise ValueError(f"render_mode must be one of {MODES} or None, not {mode!r}")
    return mode


def render(packs: Packs, pack: int, mode: str | None) -> np.ndarray | str | None:
    if mode is None:
        return None
    state, scenario = packs.state(pack), packs.scenario
    cells = np.flatnonzero(state.active)
    soc, temperature_k = state.soc[cells], state.temperature_k[cells]
    title = (
        f"t = {packs.steps[pack] * scenario.step_s:g} s, {len(cells)} of {scenario.n_cells} cells in service"
    )
    if len(cells):
        title += f", mean SoC {soc.mean():.3f}, mean temperature {temperature_k.mean():.2f} K"
        soc, temperature_k = soc - soc.mean(), temperature_k - temperature_k.mean()
    panels = [
        ("SoC", soc, scenario.bands.soc),
        ("temperature (K)", temperature_k, scenario.bands.temperature_k),
    ]
    return _text(title, cells, panels) if mode == "ansi" else _picture(title, cells, panels)


def _gauge(bands: float) -> str:
    marks = [" "] * (2 * _HALF_GAUGE + 1)
    marks[_HALF_GAUGE // 2], marks[-1 - _HALF_GAUGE // 2] = "[", "]"
    marks[round(_HALF_GAUGE * (1 + min(max(bands / 2, -1), 1)))] = "o" if abs(bands) <= 1 else "X"
    return "".join(marks)


def _text(title: str, cells: np.ndarray, panels: list[tuple[str, np.ndarray, float]]) -> str:
    furthest = np.max([np.abs(deviation) / band for _, deviation, band in panels], axis=0)
    shown = np.sort(np.argsort(-furthest)[:_MAX_TEXT_ROWS])
    lines = [title, "   cell" + "".join(f"  {name + ' - mean, [band]':<34}" for name, _, _ in panels)]
    for k in shown:
        gauges = (f"  {deviation[k]:+8.4f} {_gauge(deviation[k] / band)}" for _, deviation, band in panels)
        lines.append(f"{cells[k]:7d}" + "".join(gauges))
    if len(shown) < len(cells):
        lines.append(f"{len(cells) - len(shown)} cells closer to the means are not shown")
    return "\n".join(line.rstrip() for line in lines) + "\n"


def _picture(title: str, cells: np.ndarray, panels: list[tuple[str, np.ndarray, float]]) -> np.ndarray:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.8), dpi=100)
    figure.subplots_adjust(left=0.12, right=0.98, top=0.91)
    figure.suptitle(title, fontsize=10)
    for axes, (name, deviation, band) in zip(figure.subplots(2, sharex=True), panels, strict=True):
        reach = max(2 * band, 1.1 * np.abs(deviation).max(initial=0))
        axes.axhspan(-band, band, color="#e3f0e0")
        for outside, colour in ((False, _INSIDE), (True, _OUTSIDE)):
            chosen = (np.abs(deviation) > band) == outside
            axes.plot(cells[chosen], deviation[chosen], "x" if outside else "o", color=colour, markersize=4)
        axes.set(ylim=(-reach, reach), ylabel=f"{name} − mean")
    axes.set_xlabel("cell")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
