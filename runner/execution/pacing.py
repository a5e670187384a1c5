"""Cutting the plan's chunks down to a few seconds each, by how long their like has taken.

The plan knows a model's size, but not how slow its F is or how many iterations it needs. Since a
run does not depend on its batch, cutting changes no result.
"""

from collections import deque
from collections.abc import Iterator

from runner.planning.plan import Chunk

SECONDS = 4.0
BYTES = 2**26  # of one chunk's results
GROWTH = 16.0
PIECES = 8  # of a chunk that failed


class Pacer:
    def __init__(self, chunks: Iterator[Chunk]) -> None:
        self.chunks = chunks
        self.first: deque[Chunk] = deque()  # these go before the rest of the plan
        self.sizes: dict[tuple[str, str], float] = {}
        self.limits: dict[str, int] = {}  # by model

    def take(self) -> Chunk | None:
        chunk = self.first.popleft() if self.first else next(self.chunks, None)
        if chunk is None:
            return None
        guess = 16 if chunk.model.kind == chunk.method.kind == "library" else 4
        size = int(self.sizes.get((chunk.model.name, chunk.method.name), guess))
        size = min(size, self.limits.get(chunk.model.name, size))
        if len(chunk) > size:
            self.first.appendleft(chunk.between(chunk.first + size, chunk.stop))
            chunk = chunk.between(chunk.first, chunk.first + size)
        return chunk

    def observe(self, chunk: Chunk, seconds: float, nbytes: int) -> None:
        room = min(GROWTH, SECONDS / (seconds + 1e-9), BYTES / nbytes)
        key, fitting = (chunk.model.name, chunk.method.name), max(1.0, len(chunk) * room)
        if room < 0.7 or fitting > self.sizes.get(key, 0):
            self.sizes[key] = fitting

    def limit(self, chunk: Chunk) -> None:
        """It has worn out a fresh process, so keep its like well below its size."""
        name = chunk.model.name
        self.limits[name] = max(1, min(self.limits.get(name, len(chunk)), len(chunk) // 4))

    def retry(self, chunk: Chunk) -> None:
        """Try again in pieces, so that a start that kills its chunk ends up alone."""
        size = -(-len(chunk) // PIECES)
        self.first.extendleft(reversed(list(chunk.pieces(size))))
