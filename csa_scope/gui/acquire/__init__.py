"""The Acquire tab, where a plan is written and recorded. Start at `page`."""
