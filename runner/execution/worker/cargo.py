"""Pickles that refer to large contents, such as a model, so that those travel only once."""

import io
import pickle
from collections.abc import Iterable
from typing import Any

LARGE = 2**12  # bytes


class Cargo:
    """On the client, the contents that are worth it. In a sandbox, those that have arrived."""

    def __init__(self, contents: Iterable[bytes] = ()) -> None:
        self.contents = {str(id(content)): content for content in contents if len(content) > LARGE}

    def dumps(self, value: Any) -> tuple[bytes, list[str]]:
        """The pickle, and the keys of the contents that it needs."""
        file, keys, contents = io.BytesIO(), set(), self.contents

        class Pickler(pickle.Pickler):
            def persistent_id(self, entry: Any) -> str | None:
                if type(entry) is bytes and (key := str(id(entry))) in contents:
                    keys.add(key)
                    return key
                return None

        Pickler(file, protocol=5).dump(value)
        return file.getvalue(), sorted(keys)

    def loads(self, payload: bytes, arrived: dict[str, bytes]) -> Any:
        self.contents |= arrived
        contents = self.contents

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: str) -> bytes:
                return contents[key]

        return Unpickler(io.BytesIO(payload)).load()
