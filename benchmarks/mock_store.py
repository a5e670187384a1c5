"""moto's S3 server on loopback, with dummy keys, and with faults of the caller's choosing."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

SECRET = "a-dummy-secret-that-must-not-leak"
CODES = {403: "AccessDenied", 429: "TooManyRequests", 500: "InternalError", 503: "SlowDown"}
DONE_BUT_FAILED = 500  # the status of a request that is carried out, and then reported as failed
CUT_SHORT = 0  # in place of a status: the answer breaks off half way


@dataclass
class MockStore:
    """`fault` gives the status with which a request fails, or None. The bucket `lab` exists."""

    files: fs.S3FileSystem  # for looking at the objects by other code than ours
    fault: Callable[[Request], int | None] = lambda request: None
    statuses: list[int | None] = field(default_factory=list)  # what `fault` gave for each request


@contextmanager
def mock_store() -> Iterator[MockStore]:
    """Run the server, and point the AWS_* variables of this process at it."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = DomainDispatcherApplication(create_backend_app)
    one_at_a_time = threading.Lock()  # moto's listings are not safe against a concurrent delete

    def answer(environment: Any, start: Any) -> Any:
        request = Request(environment)
        store.statuses.append(status := store.fault(request))
        if status in (None, DONE_BUT_FAILED, CUT_SHORT):
            with one_at_a_time:
                response = Response.from_app(moto, environment, buffered=True)
        else:
            request.get_data()
        if status == CUT_SHORT:
            content = response.get_data()
            response.response = [content[: len(content) // 2]]
        elif status:
            text = f"<Error><Code>{CODES[status]}</Code><Message>a mock's fault</Message></Error>"
            response = Response(text, status, content_type="application/xml")
        return response(environment, start)

    server = make_server("127.0.0.1", 0, answer, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    settings = {"AWS_ENDPOINT_URL": url, "AWS_ENDPOINT_URL_S3": url, "no_proxy": "127.0.0.1"}
    settings |= {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": SECRET}
    settings |= {"AWS_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    try:
        with mock.patch.dict(os.environ, settings):
            store = MockStore(fs.S3FileSystem(endpoint_override=url, allow_bucket_creation=True))
            store.files.create_dir("lab")
            yield store
    finally:
        server.shutdown()
