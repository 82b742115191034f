"""One reader for each program's image files. `external.images` chooses among them."""
