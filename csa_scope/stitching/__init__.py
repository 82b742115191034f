"""A mosaic's tiles as one image: `overlaps`, then `placement`, then `blending`. Start at `mosaic`.

The library multiview-stitcher, of the `stitch` extra, solves for the places and blends the tiles.
"""
