import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Smoother
from numpy.testing import assert_allclose, assert_array_equal

import jaxobs as jo

PLANT = jo.LinearPlant([[0, 1], [-2, -1]], None, np.eye(2))
OBSERVER = jo.LuenbergerObserver(PLANT, (-1 + 1j, -1 - 1j))


@pytest.fixture
def path(tmp_path):
    jo.save(tmp_path / "observer.json", OBSERVER)
    return tmp_path / "observer.json"


def test_complex_poles_and_infinite_limits_are_plain_json(path):
    assert_array_equal(jo.load(path).poles, OBSERVER.poles)
    jo.save(path, jo.HighGainObserver(jo.TriangularPlant(1), limits=(-np.inf, [3, np.inf])))
    json.loads(path.read_text(), parse_constant=pytest.fail)
    assert_array_equal(jo.load(path).limits, [[-np.inf, -np.inf], [3, np.inf]])


def test_the_saved_gain_wins_over_another_with_the_same_poles(path):
    document = json.loads(path.read_text())
    document["derived"]["gain"] = gain = (PLANT.A - [[0, 1], [-2, -2]]).tolist()
    path.write_text(json.dumps(document))
    assert_allclose(jo.load(path).gain, gain)


class Network(eqx.Module):
    mass: float
    layer: eqx.nn.Linear

    def __call__(self, x, u):
        return jnp.tanh(self.layer(x)) / self.mass


def test_a_modules_numbers_are_saved_and_its_code_is_asked_for(path):
    tuned, blank = (Network(k + 1.5, eqx.nn.Linear(2, 2, key=jax.random.key(k))) for k in (0, 1))
    jo.save(path, jo.HighGainObserver(jo.TriangularPlant(2, tuned)))
    assert eqx.tree_equal(jo.load(path, blank).plant.phi, tuned)
    with pytest.raises(ValueError, match=r"load\(path, phi=...\)"):
        jo.load(path)
    with pytest.raises(ValueError, match="same arrays"):
        jo.load(path, lambda x, u: x)


def test_a_users_own_observer(path):
    jo.save(path, Smoother(np.array(0.3)))
    assert jo.load(path, like=Smoother(np.array(0.9))).gain == 0.3
    with pytest.raises(ValueError, match="needs your Smoother"):
        jo.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-30], "cut short"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "Upgrade jaxobs"),
        (lambda text: text.replace('"A"', '"Q"'), "damaged"),
        (lambda text: text.replace("LinearPlant", "os.system"), "unknown here"),
        (lambda text: "[]", "not an observer"),
    ],
)
def test_a_bad_file_is_explained(path, damage, message):
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        jo.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("no space")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jo.save(path, OBSERVER.replace(poles=-5))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
