"""The results folder: its columns, its manifest, and its one reader and writer."""
