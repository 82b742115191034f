"""One reader for each program's image files. `storage.images` chooses among them."""
