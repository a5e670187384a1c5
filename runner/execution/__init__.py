"""Running a plan's chunks on a cluster, and surviving what goes wrong."""
