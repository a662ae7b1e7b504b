"""`load` holds a file's header against its arrays, and its size against a limit."""

import json

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame._result import storage


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    x, total = cp.Variable(3, name="x"), cg.Total(3)
    game = cg.Game([cg.Population(x, cp.sum_squares(x - 1), [x >= 0], size=2)], [total <= 1])
    game.solve("nash").save(path := tmp_path_factory.mktemp("saved") / "result.npz")
    return dict(np.load(path))


def group(header):
    return header["result"]["_groups"][0]["fields"]


@pytest.mark.parametrize(
    "change",
    [
        lambda h: group(h).update(shape=[7]),
        lambda h: group(h).update(shape=[-1, -3]),
        lambda h: group(h).update(is_population=False),
        lambda h: group(h).update(labels=["a", "b", "c"]),
        lambda h: group(h).update(costs=h["result"]["_duals"]),
        lambda h: group(h).update(tolls={"array": "header"}),
        lambda h: group(h)["places"][0]["fields"].update(first=2),
        lambda h: h["result"].update(converged="no"),
        lambda h: h["result"].update(aggregate=group(h)["costs"]),
        lambda h: h["result"].update(_groups=[]),
        lambda h: h["result"]["history"].update(seconds={"array": "header"}),
    ],
)
def test_a_header_that_does_not_fit_is_refused(arrays, change, tmp_path):
    change(header := json.loads(arrays["header"].tobytes()))
    changed = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path := tmp_path / "changed.npz", **arrays | {"header": changed})
    with pytest.raises(cg.ModelError, match="is damaged"):
        cg.load(path)


def test_a_file_may_expand_only_so_far(arrays, tmp_path, monkeypatch):
    np.savez_compressed(path := tmp_path / "packed.npz", **arrays, padding=np.zeros(250_000))
    assert cg.load(path).converged
    monkeypatch.setattr(storage, "_MOST_GROWTH", 1_000_000)
    with pytest.raises(cg.ModelError, match="would expand to 2 MB"):
        cg.load(path)
