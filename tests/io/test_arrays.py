import io
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from ppl_bss._errors import InputError
from ppl_bss.io import ReadOptions, open_recording

VALUES = np.random.default_rng(0).integers(0, 120, (50, 3))


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("arrange", [np.asarray, np.transpose, np.asfortranarray, lambda x: x.T[None]])
def test_npy_in_any_type_and_layout(tmp_path, dtype, arrange):
    np.save(tmp_path / "a.npy", arrange(VALUES.astype(dtype)))
    np.testing.assert_array_equal(open_recording(tmp_path / "a.npy")[7:30], VALUES[7:30])


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


SAVERS = [("a.npz", lambda path, items: np.savez(path, **items)), ("a.mat", savemat), ("a.mat", save_mat73)]


@pytest.mark.parametrize(("name", "save"), SAVERS)
def test_the_signal_and_its_rate_are_found_among_variables(tmp_path, name, save):
    path = tmp_path / name
    for extras in ({"Fs": 250.0, "mixing": np.eye(3)}, {"t": np.arange(50) / 250}):
        save(path, {"x": VALUES.T, **extras})
        recording = open_recording(path)
        np.testing.assert_array_equal(recording[:], VALUES)
        assert recording.rate == 250

    save(path, {"left": VALUES[:, 0], "right": VALUES[:, 1]})
    with pytest.raises(InputError, match=r"several arrays: left.*--variable"):
        open_recording(path)
    np.testing.assert_array_equal(
        open_recording(path, ReadOptions(variable="right,left"))[:], VALUES[:, 1::-1]
    )


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_nothing_is_unpickled(tmp_path, name, save):
    save(tmp_path / name, np.array([Trap(tmp_path / "ran")] * 2))
    with pytest.raises(InputError, match="objects"):
        open_recording(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_a_declared_size_is_refused_before_allocation(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    )
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(InputError, match="2,000,000,000,000 values are over the limit"):
        open_recording(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("values", "cause"),
    [(VALUES * 1j, "complex"), (np.ones((9, 3, 2)), "shape"), (VALUES.astype(str), "not plain numbers")],
)
def test_arrays_that_are_no_recording(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "save"), [*SAVERS, ("a.npy", lambda path, items: np.save(path, items["x"]))]
)
def test_a_cut_file_is_refused(tmp_path, name, save):
    save(path := tmp_path / name, {"x": VALUES})
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(InputError, match="damaged or cut short"):
        open_recording(path)
