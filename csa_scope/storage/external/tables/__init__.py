"""Users' tables: `cells` splits a file, `layout` finds its numbers, and `table` reads them."""

TABLE_SUFFIXES = (".csv", ".tsv", ".dat", ".txt", ".xlsx")
