import pytest


@pytest.fixture(scope="session")
def real_files(data):
    """Every controller that competitions and exporters wrote."""
    found = [path for folder in ("arch-comp", "exports") for path in sorted((data / folder).rglob("*"))]
    files = [path for path in found if path.suffix in (".onnx", ".nnet")]
    assert files
    return files
