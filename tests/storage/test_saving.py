import json
import stat

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Smoother
from helpers import ROOT, assert_same_poles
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


def test_a_nan_among_a_modules_numbers_comes_back(path):
    phi = Network(np.array([np.nan, 1.0]), eqx.nn.Linear(2, 2, key=jax.random.key(0)))
    jo.save(path, jo.HighGainObserver(jo.TriangularPlant(2, phi)))
    assert_array_equal(jax.tree.leaves(jo.load(path, phi).plant.phi)[0], [np.nan, 1.0])


def test_a_users_own_observer(path):
    jo.save(path, Smoother(np.array(0.3)))
    assert jo.load(path, like=Smoother(np.array(0.9))).gain == 0.3
    with pytest.raises(ValueError, match="needs your Smoother"):
        jo.load(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-30], "cut short"),
        (lambda text: text.replace('"version": 2', '"version": 4'), "Upgrade jaxobs"),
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


SLOW_LAG = jo.LinearPlant([[0, 1, 0], [-1, 0, 1], [0, 0, -1.9]], None, [1, 0, 0])
HIDDEN = jo.LinearPlant(np.diag([-1, -2]), None, [1, 0])
REPLACED = {
    "mixing": jo.MixingObserver(SLOW_LAG, 4.0, (-1, -1.5, -2)).replace(period=4.5),
    "luenberger": jo.LuenbergerObserver(HIDDEN, [-5]).replace(A=[[-1, 1], [0, -2]]),
}


@pytest.mark.parametrize("name", REPLACED)
def test_structure_that_replace_kept_is_saved_and_a_version_1_file_of_it_opens(name, path):
    observer = REPLACED[name]
    jo.save(path, observer)
    assert eqx.tree_equal(jo.load(path), observer)
    for version in ("v1", "v2"):
        old = jo.load(ROOT / f"tests/saved/{version}/{name}-replaced.json")
        assert_allclose(old.gain, observer.gain, rtol=1e-7)
        assert getattr(old, "fast_rate", None) is None


def test_the_choice_among_gains_outlives_replace_and_reformatting(path):
    rng = np.random.default_rng(0)
    plant = jo.LinearPlant(
        rng.normal(size=(4, 4)), None, rng.normal(size=(2, 4)), G=np.ones(4), dt=1
    )
    A = plant.A * np.outer([1, 30, 1, 1], [1, 1 / 30, 1, 1])
    for observer in (
        jo.LuenbergerObserver(plant, 0.5),
        jo.FunctionalObserver(plant, 0.5, np.eye(4)),
    ):
        jo.save(path, observer := observer.replace(A=A))
        path.write_text(
            json.dumps(json.loads(path.read_text()), sort_keys=True).replace(".0,", ",")
        )
        assert eqx.tree_equal(jo.load(path), observer)


@pytest.mark.parametrize("version", [1, 2])
def test_a_hand_edit_wins_over_the_derived_gain(path, version):
    plant = jo.LinearPlant([[0, 1], [-4, -0.5]], None, [1, 0])
    jo.save(path, jo.LuenbergerObserver(plant, (-5, -6)))
    document = json.loads(path.read_text()) | {"version": version}
    if version == 1:
        del document["structure"]
    for old, new, poles in [("-5.0, -6.0", "-50, -60", (-50, -60)), ("-4.0", "-40", (-5, -6))]:
        path.write_text(json.dumps(document).replace(old, new))
        with pytest.warns(UserWarning, match="derived gain does not give its poles"):
            loaded = jo.load(path)
        assert_same_poles(np.linalg.eigvals(loaded.plant.A - loaded.gain @ plant.C), poles, 1e-9)


def test_saving_keeps_a_files_nature(path):
    link = path.with_name("link.json")
    link.symlink_to(path)
    path.chmod(0o600)
    jo.save(link, OBSERVER.replace(poles=-5))
    assert link.is_symlink() and stat.S_IMODE(path.stat().st_mode) == 0o600
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        jo.save(link, OBSERVER)
    with pytest.raises(OSError, match="no ordinary file"):
        jo.save(path.parent, OBSERVER)
    assert_array_equal(jo.load(path).poles, [-5, -5])


# The fourfold pole is missed by about the tolerance, so the processor decides whether that warns.
@pytest.mark.filterwarnings("error::UserWarning", "ignore:4 pole.s. were not achieved")
def test_version_1_functional_observers_in_mixed_units_keep_their_numbers():
    folder = ROOT / "tests/saved/v1"
    expected = json.loads((folder / "mixed-units-gains.json").read_text())
    loaded = {name: jo.load(folder / f"functional-{name}.json") for name in ("Z", "poles")}
    with pytest.warns(jo.AccuracyWarning, match="ranks that rounding decided.*Build it again"):
        loaded["unsound"] = jo.load(folder / "functional-unsound.json")
    given = loaded["Z"]
    built = jo.FunctionalObserver(given.plant, functional=given.functional, Z=given.Z)
    for name, observer in [*loaded.items(), ("Z", built)]:
        assert_allclose(observer.matrices.E[-1], expected[name], rtol=1e-4)


def test_whole_numbers_may_be_rewritten_with_a_point(path):
    path.write_text(json.dumps(json.loads(path.read_text(), parse_int=float)))
    assert_array_equal(jo.load(path).gain, OBSERVER.gain)
