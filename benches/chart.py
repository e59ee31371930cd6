"""Draws race.py's JSON as an SVG: each proxy's CPU time, as a multiple of the better peer's."""

import json
import sys
from pathlib import Path

TITLES = {
    "api": "1 KiB responses",
    "logged": "with access log",
    "churn": "no keep-alive",
    "download": "1 MiB downloads",
    "upload": "1 MiB uploads",
    "tls": "TLS keep-alive",
    "handshake": "TLS handshakes",
    "http2": "HTTP/2",
    "known": "known sessions",
    "new": "new sessions",
    "gzip": "gzip",
    "http3": "HTTP/3",
}
COLOURS = {"ringway": "#0969da", "nginx": "#8c959f", "haproxy": "#c9d1d9"}
WIDTH, LEFT, TOP, BAR, GROUP = 720, 130, 56, 13, 54


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def box(x: float, y: float, width: float, height: float, colour: str) -> str:
    return f'<rect x="{x:.0f}" y="{y:.0f}" width="{width:.0f}" height="{height}" fill="{colour}"/>'


def draw(tables: dict[str, dict[str, dict[str, float]]]) -> str:
    ratios = {}
    for race, title in TITLES.items():
        cpu = {name: tables[race][name]["cpu_us"] for name in COLOURS if name in tables[race]}
        best = min(us for name, us in cpu.items() if name != "ringway")
        ratios[title] = {name: us / best for name, us in cpu.items()}
        ratios[title]["ringway"] = tables[race]["ratio"]["cpu_us"]
    scale = (WIDTH - LEFT - 60) / max(max(row.values()) for row in ratios.values())
    height = TOP + GROUP * len(ratios)
    parts = [box(0, 0, WIDTH, height, "#fff"), box(LEFT + scale, TOP - 6, 1, height, "#d8dee4")]
    parts.append(text(12, 20, "CPU time for each request, over the better peer's. Less is better."))
    for index, (name, colour) in enumerate(COLOURS.items()):
        x = LEFT + 90 * index
        parts += [box(x, 31, 11, 11, colour), text(x + 16, 41, name)]
    for index, (title, row) in enumerate(ratios.items()):
        parts.append(text(LEFT - 8, TOP + GROUP * index + 25, title, "end"))
        for place, (name, ratio) in enumerate(row.items()):
            y, width = TOP + GROUP * index + (BAR + 1) * place, ratio * scale
            parts.append(box(LEFT, y, width, BAR, COLOURS[name]))
            parts.append(text(LEFT + width + 5, y + 11, f"{ratio:.2f}"))
    style = 'font-family="sans-serif" font-size="12" fill="#1f2328"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" {style}>'
    return "\n".join([head, *parts, "</svg>"])


if __name__ == "__main__":
    print(draw(json.loads(Path(sys.argv[1]).read_text())))
