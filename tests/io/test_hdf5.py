import errno
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest

import batjax as bat
from batjax.samples import SampleTable
from reference_problems.models import reference_path
from tests.results import assert_same, chains, odd_names


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.h5"


def round_trip(path, content):
    bat.bat_write(path, content, overwrite=True)
    return bat.bat_read(path)


def test_a_result_comes_back_with_its_algorithm_and_seed(path):
    algorithm = bat.MCMCSampling(
        bat.HamiltonianMC(), init=[{"b": 1.0, "a": (2, 3)}], max_time=np.inf, strict=False
    )
    samples = chains(80)
    back = round_trip(path, bat.Result(samples, algorithm, 2**64 - 1, {"ess": np.float64(3)}))
    assert (back.algorithm, back.seed, back.info) == (algorithm, 2**64 - 1, {"ess": 3})
    assert_same(back.result, samples)
    assert str(back.result.summary()) == str(samples.summary())


def test_the_layout_is_that_of_bat_jl(path):
    matrix = np.arange(24.0).reshape(4, 2, 3)
    samples = bat.DensitySampleVector(
        {"z": matrix, "a": np.ones(4)}, np.zeros(4), info={"n": [1] * 4}
    )
    assert_same(round_trip(path, samples).result, samples)
    with h5py.File(path) as file:
        assert list(file) == ["v", "logd", "weight", "info"]
        assert list(file["v"]) == ["z", "a"]
        # Julia sees the axes reversed: z[i, j, sample].
        np.testing.assert_array_equal(file["v/z"][...].T, np.moveaxis(matrix, 0, -1))
        assert json.loads(file.attrs["versions"])["batjax"] == bat.__version__


def test_odd_names_text_and_objects(path):
    assert_same(round_trip(path, odd_names()).result, odd_names())
    objects = np.array([None, (1, "a"), [2.5]], object)
    samples = bat.DensitySampleVector({"word": ["λ", "", "b"], "thing": objects}, None)
    assert_same(round_trip(path, samples).result, samples)
    samples.v["thing"][0] = print
    with pytest.raises(TypeError, match="but not <built-in function print>"):
        round_trip(path, samples)
    assert bat.bat_read(path).result.v["thing"][0] is None


def test_points_and_evidences(path):
    point = {"b": np.array([[1.0, np.nan]]), "a": 0.1}
    back = round_trip(path, bat.Result(point, bat.LBFGS(profile={"a": np.arange(3.0)}), 1))
    np.testing.assert_equal(back.result, point)
    np.testing.assert_array_equal(back.algorithm.profile["a"], [0, 1, 2])
    back = round_trip(path, bat.Result(bat.Evidence(-2000.5, 0.1), samples=chains(8)))
    assert back.result == bat.Evidence(-2000.5, 0.1)
    assert_same(back.samples, chains(8))


def test_an_unknown_algorithm_is_described_and_nothing_is_imported(path):
    @dataclass(frozen=True)
    class IIDSampling:
        nsamples: int = 3

    back = round_trip(path, bat.Result(chains(8), IIDSampling(), 1))
    assert repr(back.algorithm).endswith("<locals>.IIDSampling(nsamples=3)")
    with pytest.raises(TypeError, match="only the description"):
        bat.bat_sample(back, back.algorithm)
    for name in ("this.Zen", "MCMCSampling"):
        with h5py.File(path, "r+") as file:
            file.attrs["algorithm"] = json.dumps({"class": name, "fields": {"future": 1}})
        assert repr(bat.bat_read(path).algorithm) == f"{name}(future=1)"
    assert "this" not in sys.modules


def test_the_frozen_file_of_format_1():
    run = bat.bat_read(Path(__file__).with_name("format_1.h5"))
    assert run.algorithm == bat.IIDSampling(nsamples=2)
    assert (run.seed, run.info["warnings"]) == (5, ("Few.",))
    assert run.result.v["a/b"].tolist() == [0.5, 6.0]
    assert run.result.v["m"][1].tolist() == [[6, 7, 8], [9, 10, 11]]
    assert run.result.info["divergent"].tolist() == [False, True]
    assert SampleTable.of(run.result).origin.periodic == {"a/b": (0.0, 7.0)}
    assert SampleTable.of(run.result).origin.derived == ("m",)


def test_the_frozen_files_with_checksums_a_learned_proposal_and_intervals():
    run = bat.bat_read(Path(__file__).with_name("format_1_checksums.h5"))
    assert run.algorithm.mcalg == bat.LearnedProposal(local=bat.LockstepHMC(), planned_ess=400)
    assert run.result.mean()["slope"] == pytest.approx(1.87090190534781, rel=1e-12)
    best = bat.bat_read(Path(__file__).with_name("format_1_best_fit.h5"))
    assert isinstance(best.algorithm, bat.Newton)
    assert best.info["intervals"]["slope"] == (1.4397546957184906, 2.3126262566624614)
    assert best.info["contours"]["slope", "offset"].shape[1] == 2
    assert best.info["profile"]["slope"].values.tolist() == [1, 2]


def test_a_file_that_bat_jl_wrote():
    source = reference_path("bat-jl", "results.hdf5")
    samples = bat.bat_read(source).result
    assert samples.varshape == {"a": (), "b": (2,), "c": (), "d": (2,), "e": (), "f": (2,)}
    assert set(samples.info) == {"chainid", "walkerid", "chaincycle", "stepno", "sampletype"}
    assert (len(samples), samples.weight[:3].tolist()) == (985, [12, 8, 3])
    assert samples.summary()["b[1]"].mean == 3.3


def plain(path, group="/", **members):
    with h5py.File(path, "w") as file:
        for name, values in ({"logd": np.zeros(3), "weight": [1, 2, 0]} | members).items():
            file[f"{group}/{name}"] = values


def test_older_layouts(path):
    plain(path, v=np.arange(6.0).reshape(3, 2).astype(">f8"))
    assert bat.bat_read(path).result.mean() == pytest.approx([4 / 3, 7 / 3])
    plain(path, "run", **{"v/a/b": np.ones(3), "info/chainid": [1, 1, 2]})
    assert bat.bat_read(path, group="run").result.labels == ("a.b",)
    with pytest.raises(bat.FileFormatError, match=r"has \['run'\].*group="):
        bat.bat_read(path)


def test_only_overwrite_replaces_a_file(path):
    bat.bat_write(path, chains(8))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        bat.bat_write(path, chains(16))
    assert len(bat.bat_read(path).result) == 8
    with pytest.raises(ValueError, match="must end in"):
        bat.bat_write(path.with_suffix(".pkl"), chains(8))


def test_damaged_files(path):
    samples = chains(800)
    bat.bat_write(path, samples)
    whole = path.read_bytes()
    place = whole.index(samples.logd[:4].tobytes())
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in [b"", b"a,b\n1,2\n", whole[:100], whole[: len(whole) // 2], whole[:-1], flipped]:
        path.write_bytes(content)
        with pytest.raises(bat.FileFormatError, match="truncated, damaged"):
            bat.bat_read(path)
    with pytest.raises(FileNotFoundError):
        bat.bat_read(path.with_name("absent.h5"))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"v": np.ones(4)}, "one entry for each"),
        ({"v": 1.0}, "no sample axis"),
        ({"v": np.ones(3), "weight": [1, -1, 1]}, "none negative"),
        ({"v": h5py.ExternalLink("other.h5", "v")}, "another file"),
        ({"v/again": h5py.SoftLink("/v")}, "without end"),
    ],
)
def test_foreign_files(path, members, words):
    plain(path, **members)
    with pytest.raises(bat.FileFormatError, match=words):
        bat.bat_read(path)


@pytest.mark.parametrize(
    ("shape", "words"), [((3, 10**13), "GB of memory"), ((3,), "never written")]
)
def test_data_that_is_only_declared(path, shape, words):
    plain(path)
    with h5py.File(path, "r+") as file:
        file.create_dataset("v", shape, float, chunks=True)
    with pytest.raises(bat.FileFormatError, match=words):
        bat.bat_read(path)


def test_a_newer_format_is_refused(path):
    bat.bat_write(path, chains(8))
    with h5py.File(path, "r+") as file:
        file.attrs["batjax_format"] = 2
    with pytest.raises(bat.FileFormatError, match="Upgrade"):
        bat.bat_read(path)


def test_the_bools_of_bat_jl_stay_fields_of_bits(path):
    with h5py.File(path, "w") as file:
        file["v/a"] = file["logd"] = file["weight"] = np.ones(3)
        flags = file.create_dataset("info/sampletype", (3,), h5py.Datatype(h5py.h5t.STD_B8LE))
        flags[...] = np.array([1, 0, 1], np.uint8)
    back = round_trip(path, bat.bat_read(path)).result.info["sampletype"]
    assert (back.dtype, back.tolist()) == (bool, [True, False, True])
    with h5py.File(path) as file:
        assert file["info/sampletype"].id.get_type() == h5py.h5t.STD_B8LE


def test_a_file_system_without_locks(path, monkeypatch):
    class Lockless(h5py.File):
        def __init__(self, name, *arguments, **options):
            if isinstance(name, Path) and options.get("locking") is not False:
                raise OSError(errno.ENOLCK, "unable to lock file")
            super().__init__(name, *arguments, **options)

    monkeypatch.setattr(h5py, "File", Lockless)
    assert_same(round_trip(path, chains(80)).result, chains(80))
