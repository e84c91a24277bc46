"""Draw docs/result.png, the figure of the README: python -m benchmarks.readme_figure"""

import io
from pathlib import Path

from PIL import Image

import ldsq
from ldsq.report.drawing import png

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    figure = ldsq.load(ROOT / "examples" / "quickstart.ldsq").solve().figures()["trajectories"]
    figure.set_size_inches(8, 2.4)
    drawn = Image.open(io.BytesIO(png(figure, dpi=160))).convert("RGB")
    # A palette makes the file a third of the size.
    drawn.quantize(128).save(ROOT / "docs" / "result.png", optimize=True)


if __name__ == "__main__":
    main()
