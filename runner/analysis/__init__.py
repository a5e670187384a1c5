"""From results folders to answers, in DuckDB. Nothing here needs the model."""
