"""The control window, which uses only the public API. Start at `window`.

Each tab has a folder, whose `page` lays it out. `backend` keeps slow work off the window's thread.
"""
