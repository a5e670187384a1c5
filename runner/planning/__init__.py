"""From settings to cases and chunks, and whether they fit a stored sweep."""
