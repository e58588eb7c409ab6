import pytest

from imhse import Model, read_log


@pytest.fixture(scope="session")
def make_model():
    def make(inputs=None, outputs=None, step=None, time_unit="h"):
        """One state, and the given signals with their keys."""
        outputs = {"y": {}} if outputs is None else outputs
        spec = {
            "time_unit": time_unit,
            "states": {"x": {"range": [0, 100]}},
            "inputs": inputs or {},
            "outputs": {name: {"value": "x", "error": 0.5} | keys for name, keys in outputs.items()},
        }
        return Model.from_dict(spec | ({"rates": {"x": "0"}} if step is None else {"step": step, "next": {"x": "x"}}))

    return make


@pytest.fixture
def read(tmp_path, make_model):
    def read_files(*contents, model=None, **options):
        paths = [tmp_path / f"{name}.csv" for name, _ in zip("abcdef", contents, strict=False)]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(paths, model or make_model(), **options)

    return read_files
