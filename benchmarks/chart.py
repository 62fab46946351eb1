"""Horizontal bars as SVG: a panel for each measure, each on a scale of its own that starts at zero."""

from html import escape

_WIDTH, _LEFT, _LONGEST, _LINE = 760, 250, 410, 26
_OURS, _PEER = "#1f6feb", "#adb5bd"


def chart(panels):
    parts, y = [], 0
    for title, rows in panels.items():
        y += 36
        parts.append(f'<text x="20" y="{y}" font-size="15" font-weight="600">{escape(title)}</text>')
        largest = max(row["value"] for row in rows)
        for row in rows:
            y += _LINE
            length = _LONGEST * row["value"] / largest
            colour = _OURS if row["bar"].startswith("durable-bus") else _PEER
            parts += [
                f'<text x="{_LEFT - 10}" y="{y}" text-anchor="end">{escape(row["bar"])}</text>',
                f'<rect x="{_LEFT}" y="{y - 14}" width="{length:.1f}" height="18" fill="{colour}"/>',
                f'<text x="{_LEFT + length + 8:.1f}" y="{y}">{escape(row["result"])}</text>',
            ]
        y += 12
    height = y + 12
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}" role="img"'
            f' viewBox="0 0 {_WIDTH} {height}" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">',
            "<title>durable-bus beside its peers</title>",
            f'<rect width="{_WIDTH}" height="{height}" fill="#fff"/>',
            *parts,
            "</svg>\n",
        ]
    )
