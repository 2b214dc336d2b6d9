"""Draw the manual's pictures: ``python docs/figures/make.py``.

Each figure that the examples of a page open is saved as ``page-1.png``, ``page-2.png`` and so on.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

HERE = Path(__file__).parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
GREEN, GREY = "#2e9e4f", "#777777"


def draw_merge(matrix: np.ndarray) -> None:
    """The masks of three photons, layer by layer, with the number that each holds."""
    ax = pyplot.subplots(figsize=(8.5, 3.8), layout="constrained")[1]
    layers = [[mask for mask in range(8) if mask.bit_count() == k] for k in range(4)]
    places = {
        mask: np.array([3.0 * k, 1.3 * ((len(layer) - 1) / 2 - i)])
        for k, layer in enumerate(layers)
        for i, mask in enumerate(layer)
    }
    table = {0: 1}
    for mask, (x, y) in places.items():
        for j in range(3):
            colour = GREEN if mask >> j & 1 else "white"
            ax.add_patch(pyplot.Rectangle((x - 0.45 + 0.3 * j, y), 0.26, 0.26, fc=colour, ec="k"))
            if mask >> j & 1:
                before, entry = mask ^ 1 << j, matrix[mask.bit_count() - 1, j]
                table[mask] = table.get(mask, 0) + entry * table[before]
                start, end = places[before] + np.array([0.55, 0.13]), np.array([x - 0.55, y + 0.13])
                ax.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": GREY})
                box = {"fc": "white", "ec": "none", "pad": 1}
                ax.text(
                    *(0.72 * start + 0.28 * end), f"×{entry}", ha="center", va="center", bbox=box
                )
        ax.text(x, y - 0.1, f"T = {table[mask]}", ha="center", va="top", weight="bold")
    for k, row in enumerate(matrix.tolist()):
        ax.text(3 * k + 1.5, 1.95, f"row {k}: {row}", ha="center")
    ax.set(xlim=(-0.8, 9.8), ylim=(-1.8, 2.2), aspect=1)
    ax.axis("off")


def save(name: str) -> None:
    for number, figure in enumerate(map(pyplot.figure, pyplot.get_fignums()), 1):
        figure.savefig(HERE / f"{name}-{number}.png", dpi=90, metadata={"Software": None})
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("agg")
    draw_merge(np.arange(1, 10).reshape(3, 3))
    save("merge")
    for page in sorted(HERE.parent.glob("*.md")):
        if f"](figures/{page.stem}-" in (text := page.read_text("utf-8")):
            exec("\n".join(EXAMPLE.findall(text)), {"__name__": "__main__"})
            save(page.stem)
