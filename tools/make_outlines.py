"""Make xtvstarma/datasets/outlines.npz: the land, less its large lakes, that maps are drawn on.

    apt-get download r-cran-maps && dpkg -x r-cran-maps_*.deb unpacked
    python tools/make_outlines.py unpacked/usr/lib/R/site-library/maps/mapdata

The source is Natural Earth's 1:50m map, which is in the public domain, in the binary form of the
R package maps (version 3.4.1). There a ``.L`` file holds lines, and a ``.G`` file holds polygons as
lists of those lines.
"""

import sys
from pathlib import Path

import numpy as np
import shapely

from xtvstarma._plotting.basemap import OUTLINES_FILE, STEPS_PER_DEGREE

BOX = ("box", "<f4", 4)
LINE = np.dtype(
    [("offset", "<u4"), ("points", "<u2"), ("left", "<u2"), ("right", "<u2"), BOX], align=True
)
POLYGON = np.dtype([("offset", "<u4"), ("lines", "u1"), BOX], align=True)


def read_lines(path):
    """Each line as (longitude, latitude) in degrees."""
    data = path.read_bytes()
    table = np.frombuffer(data, LINE, np.frombuffer(data, "<i4", 2)[1], offset=8)
    lines = [np.frombuffer(data, "<f4", 2 * int(x["points"]), x["offset"]) for x in table]
    return [np.degrees(line.astype(float)).reshape(-1, 2) for line in lines]


def read_polygons(folder, name):
    """A line's number counts from 1, and is negative where the polygon follows it backwards."""
    data, lines = (folder / f"{name}.G").read_bytes(), read_lines(folder / f"{name}.L")
    for entry in np.frombuffer(data, POLYGON, np.frombuffer(data, "<u2", 1)[0], offset=2):
        numbers = np.frombuffer(data, "<i4", entry["lines"], entry["offset"])
        ring = np.concatenate([lines[abs(k) - 1][:: np.sign(k)] for k in numbers])
        if abs(ring[0, 0] - ring[-1, 0]) > 180:  # Antarctica
            ring = np.vstack([ring, [ring[-1, 0], -90], [ring[0, 0], -90]])
        if len(ring) > 3:
            yield shapely.make_valid(shapely.Polygon(ring), method="structure")


def rings(shape):
    """Outer rings run anticlockwise and holes clockwise, so that holes are left unfilled."""
    polygons = shapely.get_parts(shapely.orient_polygons(shape))
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]


def on_one_map(shape):
    """Cut at the date line, with what lies east of it moved to the west."""
    world = shapely.box(-180, -90, 180, 90)
    moved = [
        shapely.transform(shape, lambda xy, by=by: np.add(xy, [by, 0])) for by in (-360, 0, 360)
    ]
    return shapely.union_all([shapely.intersection(part, world) for part in moved])


def main(folder):
    land = shapely.union_all(list(read_polygons(folder, "world")))
    # The lakes' islands are polygons too, so a point is water if an odd number of them cover it.
    for lake in read_polygons(folder, "lakes"):
        land = shapely.symmetric_difference(land, lake)
    outlines = rings(on_one_map(land))
    points = np.rint(np.concatenate(outlines) * STEPS_PER_DEGREE)
    steps = np.diff(points, axis=0, prepend=0).T  # which compress better than the points
    lengths = [len(ring) for ring in outlines]
    np.savez_compressed(
        OUTLINES_FILE, steps=np.ascontiguousarray(steps, np.int32), lengths=np.int32(lengths)
    )
    print(f"{OUTLINES_FILE}: {OUTLINES_FILE.stat().st_size:,} bytes")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
