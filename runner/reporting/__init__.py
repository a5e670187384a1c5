"""The report: one module per section, and `build` to put them on a page."""
