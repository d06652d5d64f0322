"""A picture of the scene with a numbered outline for each row of a list, and a filter by material."""

from collections.abc import Sequence

import numpy as np
import shapely
from markupsafe import Markup

from ecflow.model.objects import Objects
from ecflow.report import labels, page
from ecflow.report.materials import materials_in
from ecflow.stages.pictures import step_for

MOST_OUTLINES = 300
# In the page's pixels. A long flight line may be taller, and a narrow one gets margins for its labels.
_WIDTH, _HEIGHT, _TALLEST, _NARROWEST, _MARGIN = 860, 620, 1500, 260, 22
# An outline smaller than this gets a ring, so that it can be seen.
_SMALLEST, _RING = 5, 8


def outline_map(objects: Objects, links: Sequence[str] = ()) -> Markup:
    """`links` holds the addresses for the first rows."""
    table, facts = objects.listed, objects.facts
    (height, width), step, shown = facts.shape, step_for(facts.shape), table.head(MOST_OUTLINES)
    scale = min(_WIDTH / width, max(_HEIGHT / height, min(_NARROWEST / width, _TALLEST / height)))
    size = _WIDTH + 2 * _MARGIN, max(height * scale, _NARROWEST) + 2 * _MARGIN
    corner = (np.array(size) - [width * scale, height * scale]) / 2
    shapes = shapely.transform(
        objects.outlines_in_pixels(shown["id"]), lambda points: corner + points * scale
    )
    boxes = shapely.bounds(shapes).reshape(-1, 4)
    centres, is_tiny = (
        (boxes[:, :2] + boxes[:, 2:]) / 2,
        (boxes[:, 2:] - boxes[:, :2] < _SMALLEST).all(axis=1),
    )
    boxes[is_tiny] = np.column_stack([centres - _RING, centres + _RING])[is_tiny]
    # The label of a large outline goes by its peak.
    peaks = corner + (shown[["col", "row"]].to_numpy(float) + 0.5) * scale
    is_large = (boxes[:, 2:] - boxes[:, :2] >= labels.LARGE).any(axis=1)
    boxes[is_large] = np.column_stack([peaks, peaks])[is_large]
    ranks, materials = list(range(1, len(shown) + 1)), materials_in(table["target"])
    places = labels.place_labels(boxes, ranks, size)
    anchors = np.clip(places, boxes[:, :2], boxes[:, 2:])
    marks = [
        {
            "rank": index + 1,
            "material": materials[name],
            "link": links[index] if index < len(links) else None,
            "path": svg_path(shapes[index]),
            "ring": centres[index].round(1).tolist() if is_tiny[index] else None,
            "label": None if np.isnan(places[index, 0]) else places[index].round(1).tolist(),
            "anchor": anchors[index].round(1).tolist(),
            "width": labels.width_of(index + 1),
        }
        for index, name in enumerate(shown["target"])
    ]
    return page.render(
        "outline_map.html",
        size=[round(side, 1) for side in size],
        corner=corner.round(2).tolist(),
        # The picture ends at a whole cell.
        extent=[round((side + -side % step) * scale, 2) for side in (width, height)],
        picture=facts.picture and f"data:image/webp;base64,{facts.picture}",
        caption=facts.caption,
        marks=marks[::-1],
        total=len(table),
        materials=list(materials.values()),
        ring=_RING,
        height=labels.HEIGHT,
    )


def svg_path(shape: shapely.Geometry) -> str:
    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(shape)))
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring[:-1]) + "Z" for ring in rings)
