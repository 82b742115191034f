"""The image-formation model that calibration and reconstruction share."""
