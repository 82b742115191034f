"""From a stack and its PSFs to one sharper image."""
