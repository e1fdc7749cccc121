import pytest


@pytest.fixture
def write(tmp_path):
    """Writes a file in a fresh folder, and returns its path."""

    def put(text, name="a.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return put
