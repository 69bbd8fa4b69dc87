import threading

import pytest

from smallarea.app.server import listening_at


@pytest.fixture
def address():
    """The address of a running app that takes files of up to 2 MB."""
    with listening_at(0, 2) as (server, address):
        thread = threading.Thread(target=server.serve_forever, args=[0.02])
        thread.start()
        yield address
        server.shutdown()
        thread.join()
