"""The napari plug-in. napari.yaml lists what it offers: `reader` and `widget`."""
