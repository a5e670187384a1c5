"""A dry run: what a sweep would do, and about how much disk it would take."""

from runner.places import Place
from runner.planning.plan import Plan
from runner.planning.resume import outset
from runner.storage.bucket import folder_at
from runner.storage.reader import previous

ITERATIONS = 30  # assumed for each run
# Compressed bytes, as measured on the library.
PER_RUN, PER_ITERATE, PER_NUMBER = 30, 18, 6


def dry_run(plan: Plan, folder: Place) -> str:
    """Writes nothing. Raises InputError if the sweep would be refused."""
    agreed = outset(plan, previous(folder_at(folder)))
    runs = chunks = size = 0
    for case, gap in agreed.plan.missing(agreed.finished):
        n = case.problem.n
        iterate = {"none": 0, "scalars": PER_ITERATE, "full": PER_ITERATE + PER_NUMBER * n}
        runs += len(gap)
        chunks += -(-len(gap) // plan.chunk_size(case))
        size += len(gap) * (PER_RUN + 3 * n * PER_NUMBER + ITERATIONS * iterate[gap.history])
    disk = f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 0.1):.1f} MB"
    stored = f"{plan.runs - runs:,} runs are stored already; " * (runs < plan.runs)
    return (
        f"{stored}{runs:,} runs in {chunks:,} chunks, about {disk} on disk "
        f"if a run takes {ITERATIONS} iterations"
    )
