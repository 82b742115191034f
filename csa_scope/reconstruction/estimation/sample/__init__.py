"""What the sample adds to the model: haze, bleaching and very bright objects."""
