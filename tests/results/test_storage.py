import collections
import json
import os
import signal
import subprocess
import sys
import zipfile
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc
from mpmc_jax._results import schema
from mpmc_jax._results.storage import read, write

MANIFEST = "mpmc_jax_manifest"


class Point(NamedTuple):
    a: jax.Array
    b: jax.Array


class Shifted(mpmc.Mixture):
    centre: jax.Array
    width: float = eqx.field(static=True)

    def component_log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x[None], self.centre[:, None], self.width).sum(-1)

    def component_sample(self, noise, labels):
        return self.centre[labels] + self.width * noise.normal(self.centre.shape[1])


@jax.tree_util.register_pytree_node_class
class Tagged:
    def __init__(self, value, tag):
        self.value, self.tag = value, tag

    def tree_flatten(self):
        return (self.value,), self.tag

    @classmethod
    def tree_unflatten(cls, tag, children):
        return cls(*children, tag)


def assert_same(loaded, saved):
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    for got, wanted in zip(jax.tree.leaves(loaded), jax.tree.leaves(saved), strict=True):
        assert type(got) is type(wanted)
        np.testing.assert_array_equal(got, wanted, strict=True)


def gaussian(dtype=float):
    return mpmc.GaussianMixture(
        [0.1, 0.2], np.arange(8, dtype=dtype).reshape(2, 4) / 7, np.stack([np.eye(4, dtype=dtype)] * 2)
    )


def logdensity(position):
    return -sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position)) / 2


POSITION = {"point": Point(jnp.zeros(()), jnp.zeros(2)), "rest": (None, [jnp.zeros((1, 1))])}


@pytest.fixture(scope="module")
def replicates():
    q = gaussian()
    wide = mpmc.StudentTMixture(q.alpha, q.mu, q.chol, 3.0)
    return mpmc.replicate(jax.random.split(jax.random.key(0), 2), logdensity, q, 500, 2, defensive=wide, like=POSITION)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.npz"


def edit_manifest(path, change):
    with np.load(path) as archive:
        members = dict(archive)
    manifest = json.loads(members[MANIFEST].tobytes())
    change(manifest)
    np.savez(path, **members | {MANIFEST: np.frombuffer(json.dumps(manifest).encode(), np.uint8)})


def test_results_and_replicates_round_trip_exactly(replicates, path):
    for result in (replicates, jax.tree.map(lambda a: a[1], replicates)):
        mpmc.save(path, result)
        loaded = mpmc.load(path, like=POSITION)
        assert_same(loaded, result)
        assert (repr(loaded), loaded.message) == (repr(result), result.message)


def test_a_stack_from_before_padding_counts_every_row(replicates, path):
    def as_version_2(manifest):
        manifest["version"] = 2
        del manifest["object"]["fields"]["num_draws"]

    mpmc.save(path, replicates)
    edit_manifest(path, as_version_2)
    assert_same(mpmc.load(path, like=POSITION), replicates)


def test_a_namedtuple_keeps_its_fields_without_like(replicates, path):
    mpmc.save(path, replicates)
    loaded = mpmc.load(path)
    np.testing.assert_array_equal(loaded.samples["point"].b, replicates.samples["point"].b)
    assert jax.tree.structure(loaded) == jax.tree.structure(mpmc.load(path))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_mixtures_stacks_and_states_round_trip_exactly(dtype, path):
    q = gaussian(dtype)
    stack = mpmc.StudentTMixture(q.alpha, np.stack([q.mu, -q.mu, q.mu]), q.chol, [3.0, 7.0])
    others = mpmc.DiagonalGaussianMixture(q.alpha, q.mu, q.mu + 1), mpmc.BernoulliMixture(q.alpha, (q.mu + 1) / 3)
    for obj in (q, stack, *others, mpmc.MPMC(logdensity).init(q)):
        mpmc.save(str(path), obj)
        assert_same(mpmc.load(path), obj)


def test_the_schema_covers_every_field_and_family():
    caches = {"_whitener", "_log_constant"}
    for cls, fields in schema.RECORDS.values():
        assert set(schema._field_names(cls)) - caches == set(fields.values())
    public = [getattr(mpmc, name) for name in mpmc.__all__]
    families = {cls for cls in public if isinstance(cls, type) and issubclass(cls, mpmc.Mixture)} - {mpmc.Mixture}
    assert families <= {cls for cls, _ in schema.RECORDS.values()}


def test_progress_round_trips_exactly(replicates, path):
    progress = {
        "numbers": [2**70, 0.1, float("inf"), float("nan"), True, None, "é"],
        "a.b": np.arange(3),
        "a": {"b": np.float32(0.1), "c": jnp.ones((0, 2), jnp.bfloat16)},
        "keys": collections.OrderedDict([((2, "b"), jnp.array(True)), (1, jnp.asarray(1.5))]),
        "history": (replicates.history, gaussian()),
    }
    write(path, gaussian(), (progress, jax.random.key(3)))
    obj, (loaded, key) = read(path)
    assert_same((obj, loaded), (gaussian(), progress))
    assert key == jax.random.key(3)
    assert loaded["keys"][1].weak_type
    assert_same(mpmc.load(path), gaussian())


def test_a_users_family_needs_like_and_keeps_its_own_values(path):
    q = Shifted(jnp.ones(1), jnp.array([[1.0, 2.0]]), 0.5)
    mpmc.save(path, q)
    with pytest.raises(ValueError, match=r"holds a Shifted.*like="):
        mpmc.load(path)
    assert_same(mpmc.load(path, like=Shifted(jnp.ones(3), jnp.zeros((3, 5)), 9.0)), q)
    assert_same(mpmc.load(path, like=Shifted), q)


def test_a_custom_node_must_match_like(path):
    write(path, {"x": Tagged(jnp.ones(2), "metres")})
    assert_same(mpmc.load(path, like=Tagged(0, "metres")), {"x": Tagged(jnp.ones(2), "metres")})
    with pytest.raises(ValueError, match=r"differs.*metres"):
        mpmc.load(path, like=Tagged(0, "feet"))


def test_what_cannot_be_saved_is_refused_before_writing(path):
    with pytest.raises(TypeError, match=r"object\.width cannot be saved.*function"):
        mpmc.save(path, Shifted(jnp.ones(1), jnp.ones((1, 1)), lambda: 1))
    with pytest.raises(TypeError, match="obj must be a Result"):
        mpmc.save(gaussian(), path)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda q: mpmc.save(path, q), gaussian())
    with pytest.raises(FileNotFoundError, match="directory"):
        mpmc.save(path.parent / "missing" / "q.npz", gaussian())
    assert os.listdir(path.parent) == []


def test_float64_keeps_its_digits_with_x64_off(replicates, path):
    result = jax.tree.map(lambda a: a[0], replicates)
    mpmc.save(path, result)
    printed = repr(result)
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            loaded = mpmc.load(path)
        assert repr(loaded) == printed
    np.testing.assert_array_equal(loaded.log_weights, result.log_weights, strict=True)


def test_truncated_and_corrupted_files_are_refused(path):
    mpmc.save(path, gaussian())
    whole = path.read_bytes()
    inside = whole.index(np.asarray(gaussian().mu).tobytes()) + 9
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for damaged in (flipped, *(whole[:size] for size in (0, 2, 100, len(whole) // 2, len(whole) - 1))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            mpmc.load(path)


def test_foreign_and_newer_files_are_refused(path):
    with pytest.raises(FileNotFoundError):
        mpmc.load(path)
    for make in (lambda: path.write_text("a,b\n1,2\n"), lambda: np.savez(path, x=np.array([{}]))):
        make()
        with pytest.raises(ValueError, match=r"not a file that mpmc_jax\.save wrote"):
            mpmc.load(path)
    mpmc.save(path, gaussian())
    edit_manifest(path, lambda manifest: manifest["object"].update(kind="os.system"))
    with pytest.raises(ValueError, match="damaged"):
        mpmc.load(path)
    edit_manifest(path, lambda manifest: manifest.update(version=4))
    with pytest.raises(ValueError, match=r"format version 4, newer.*Upgrade"):
        mpmc.load(path)


def test_a_failed_save_leaves_the_last_file_and_no_litter(path, monkeypatch):
    def disk_full(file, **members):
        file.write(b"PK")
        raise OSError("no space left")

    mpmc.save(path, gaussian())
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        mpmc.save(path, gaussian(np.float32))
    assert os.listdir(path.parent) == [path.name]
    assert_same(mpmc.load(path), gaussian())


KILLED_WHILE_SAVING = """
import os, signal, sys
import numpy as np
import mpmc_jax as mpmc

def die(file, **members):
    file.write(b"PK")
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

np.savez = die
mpmc.save(sys.argv[1], mpmc.GaussianMixture([1.0], [[0.0]], [[[1.0]]]))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_kill_during_a_save_leaves_the_last_file(path):
    mpmc.save(path, gaussian())
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, path]).returncode == -signal.SIGKILL
    assert_same(mpmc.load(path), gaussian())


def test_damage_to_an_arrays_header_is_refused(path):
    mpmc.save(path, mpmc.DiagonalGaussianMixture([1.0], np.arange(4000.0)[None], np.ones((1, 4000))))
    whole = path.read_bytes()
    header = whole.index(b"\x93NUMPY", whole.index(b"mu.npy"))
    for place, byte in [(header + 8, whole[header + 8] ^ 4), (whole.index(b"4000", header), ord("3"))]:
        path.write_bytes(whole[:place] + bytes([byte]) + whole[place + 1 :])
        with pytest.raises(ValueError, match="truncated or damaged"):
            mpmc.load(path)


def test_members_that_the_manifest_does_not_name_are_never_read(path, monkeypatch):
    write(path, gaussian(), {"work": np.zeros(9)})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("stowaway.npy", bytes(2**24))
    opened, original = [], zipfile.ZipFile.open
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda own, name, *a: opened.append(name) or original(own, name, *a))
    assert_same(mpmc.load(path), gaussian())
    assert sorted(opened) == [f"{MANIFEST}.npy", "object.alpha.npy", "object.chol.npy", "object.mu.npy"]
