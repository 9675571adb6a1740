import io
import zipfile

import numpy as np
import pytest

import aposteriori_fenicsx as ap

PROBLEM = ap.Darcy(source=1.0)


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    path = tmp_path_factory.mktemp("solution") / "good.npz"
    ap.write_solution(path, ap.solve(ap.generate_mesh("voronoi", 6), PROBLEM))
    return dict(np.load(path))


def test_byte_order_storage_order_and_further_arrays_do_not_matter(tmp_path, arrays):
    changed = {name: np.asfortranarray(a.astype(a.dtype.newbyteorder())) for name, a in arrays.items()}
    np.savez(tmp_path / "a.npz", notes=np.array([{}]), **changed)
    expected = ap.foreign_solution(PROBLEM, **arrays).face_flux
    assert np.array_equal(ap.read_solution(tmp_path / "a.npz", PROBLEM).face_flux, expected)


def test_pickles_other_files_and_missing_arrays_are_refused_with_the_file_name(tmp_path, arrays):
    np.savez(tmp_path / "pickle.npz", **arrays | {"flux": arrays["flux"].astype(object)})
    np.savez(tmp_path / "part.npz", points=arrays["points"])
    np.save(tmp_path / "one.npy", arrays["flux"])
    causes = {"pickle.npz": "unpickled", "part.npz": "no array 'face_points'", "one.npy": "not a .npz", "no": "no such"}
    for name, cause in causes.items():
        with pytest.raises(ap.InputError, match=f"{name}: .*{cause}"):
            ap.read_solution(tmp_path / name, PROBLEM)


@pytest.mark.parametrize(("shape", "cause"), [((10**12, 2), "limit"), ((10**7, 2), "cut off")])
def test_header_that_claims_too_much_is_refused(tmp_path, shape, cause):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("points.npy", header.getvalue())
    with pytest.raises(ap.InputError, match=cause):
        ap.read_solution(tmp_path / "a.npz", PROBLEM)


def damaged(content, random):
    content, place = bytearray(content), random.integers(len(content))
    match random.integers(3):
        case 0:
            content[place] ^= 1 << random.integers(8)
        case 1:
            del content[place:]
        case _:
            content[place : place + random.integers(9)] = random.bytes(random.integers(9))
    return bytes(content)


def test_damaged_archive_is_refused_or_bounded(tmp_path, arrays):
    """Half the damage is done to an array before it is packed, where no checksum sees it."""
    random, path, outcomes = np.random.default_rng(4), tmp_path / "damaged.npz", set()
    for trial in range(600):
        victim, packed = random.choice(list(arrays)) if trial % 2 else None, io.BytesIO()
        with zipfile.ZipFile(packed, "w", random.choice([zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])) as archive:
            for name, values in arrays.items():
                np.save(member := io.BytesIO(), values)
                content = damaged(member.getvalue(), random) if name == victim else member.getvalue()
                archive.writestr(f"{name}.npy", content)
        path.write_bytes(packed.getvalue() if victim else damaged(packed.getvalue(), random))
        try:
            outcomes.add(ap.estimate(ap.read_solution(path, PROBLEM), "polygonal").upper > 0)
        except ap.InputError as error:
            assert str(error).startswith(str(path))
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
