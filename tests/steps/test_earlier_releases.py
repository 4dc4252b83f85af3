"""The sampler state that a release pickled into a Zarr trace still opens."""

import gzip
import pickle
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "states"


def contents(value, seen):
    """All the objects inside an unpickled one."""
    if id(value) not in seen:
        seen[id(value)] = value
        inner = getattr(value, "__dict__", {})
        for part in value.values() if isinstance(value, dict) else inner.values():
            contents(part, seen)
        for part in value if isinstance(value, list | tuple) else ():
            contents(part, seen)
    return seen.values()


@pytest.mark.parametrize("release", ["02db3ae", "7ff496d"])
def test_a_pickled_state_opens_whole(release):
    """Each is that of six steps of all kinds, after 20 draws of warm-up and 4 more."""
    state = pickle.loads(gzip.decompress((FOLDER / f"{release}.pickle.gz").read_bytes()))
    assert [step.tune for step in state.methods] == [False] * 6
    found = {type(part).__name__: part for part in contents(state, {})}
    assert found["Warmup"].count == 20
    assert found["Student"].items[0].shape == (1,)
