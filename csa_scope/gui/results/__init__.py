"""The Results tab. Start at `page`."""
