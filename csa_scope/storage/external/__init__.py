"""Other programs' images and tables. Start at `images`, or at `tables.table`."""
