"""The window's links to the rig's thread and to the worker process. Start at `rig_link`."""
