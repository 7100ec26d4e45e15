"""Making Qt's SVG look the same in every program."""

import re
from xml.etree import ElementTree

import numpy as np

_POINT = re.compile(r"([-+.\de]+),([-+.\de]+)")
_NAMESPACES = {"": "http://www.w3.org/2000/svg", "xlink": "http://www.w3.org/1999/xlink"}


def with_plain_strokes(svg: bytes) -> bytes:
    """Apply each of Qt's matrices to the points of its curves.

    Qt stretches curves by a matrix and asks for strokes that do not stretch. Some programs
    ignore that, and would draw bars for lines.
    """
    for prefix, address in _NAMESPACES.items():
        ElementTree.register_namespace(prefix, address)
    root = ElementTree.fromstring(svg)
    for group in root.iterfind(".//g[@transform]", _NAMESPACES):
        matrix = np.array(group.attrib.pop("transform")[7:-1].split(","), float).reshape(3, 2)

        def moved(point: re.Match[str], matrix: np.ndarray = matrix) -> str:
            return "{:.2f},{:.2f}".format(*(float(point[1]), float(point[2]), 1) @ matrix)

        for shape in group:
            points = next((key for key in ("d", "points") if key in shape.attrib), None)
            if points and shape.attrib.get("vector-effect") == "non-scaling-stroke":
                shape.set(points, _POINT.sub(moved, shape.attrib[points]))
            else:
                shape.set("transform", f"matrix({','.join(map(str, matrix.ravel()))})")
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
