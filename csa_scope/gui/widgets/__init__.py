"""Fields, plots and image views that several tabs use. Start at `fields`."""
