import pytest

import jaxobs as jo


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jo.read_log(path, *columns, **options)

    return read
