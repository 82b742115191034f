"""What the sample adds to the model: bleaching, an uneven α, and very bright objects."""
