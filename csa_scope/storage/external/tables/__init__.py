"""Users' tables: `cells` splits a file, `layout` finds its numbers, and `table` reads them."""
