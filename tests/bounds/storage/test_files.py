"""Bounds and kernel files: ours, the peer's, and other people's rewritings of them."""

import dataclasses
import errno
import logging
import os
import shutil
import stat
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import points_in

from nnsbf.bounds import Grid, Inclusion, Kernel, load_inclusion, load_kernel, save_inclusion, save_kernel
from nnsbf.bounds.partition.grids import Partition
from nnsbf.bounds.runtime.atomic import atomic_path
from nnsbf.bounds.storage import netcdf
from nnsbf.bounds.storage.variables import read_variable
from nnsbf.models import Box, InputError, NnsbfError, ResourceError, Specification, load_model
from nnsbf.pipeline import load_problem
from nnsbf.synthesis import DynamicProgramming, synthesize_barrier

FIXTURES = Path(__file__).parents[2] / "fixtures"
REGIONS = Grid(([-0.3, 0.1, 0.7], [0.0, 0.3, 0.9])).regions()[[2, 0, 3, 1]]
SLOPE = np.array([[0.5, 0.1], [-0.2, 0.3]])
UPPER = np.array([[0.6, 0.3, 0, 0, 0.2], [0, 0.9, 0.2, 0, 0], [0.1, 0.2, 0.3, 0.4, 0.1], [0, 0, 0, 0.5, 0.7]])
LOWER = np.where(UPPER > 0.25, UPPER / 3, 0)


def small_inclusion():
    b = np.tile([[-0.1, -0.2], [0.1, 0.3]], (4, 1, 1))
    return Inclusion(Partition.from_regions(REGIONS), np.tile(SLOPE, (4, 2, 1, 1)), b, "some dynamics")


def small_kernel():
    rows, targets = np.nonzero(UPPER + np.eye(5)[4])
    starts = np.searchsorted(rows, np.arange(5))
    entries = (targets.astype(np.int32), LOWER[rows, targets], UPPER[rows, targets])
    return Kernel(Partition.from_regions(REGIONS), starts, *entries, "some dynamics", "some noise")


def matrices(kernel):
    both = np.zeros((2, kernel.size, kernel.size + 1))
    both[:, kernel.sources, kernel.targets] = kernel.lower, kernel.upper
    return both


def bounds_variables():
    inclusion = small_inclusion()
    return {
        "safe_set": (("dir", "x"), inclusion.partition.box.corners),
        "regions": (("region", "dir", "x"), REGIONS.copy()),
        "nominal_dynamics_A": (("region", "dir", "y", "x"), inclusion.A),
        "nominal_dynamics_b": (("region", "dir", "y"), inclusion.b),
    }


def dense_variables():
    both = np.stack([LOWER, UPPER])
    return {
        "regions": (("dim", "dir", "region"), REGIONS.T.copy()),
        "prob": (("dir", "from", "to"), both[..., :4]),
        "prob_unsafe": (("dir", "from"), both[..., 4]),
    }


def sparse_variables(lower=LOWER, upper=UPPER):
    variables = {"regions": (("dim", "dir", "region"), REGIONS.T.copy())}
    for side, matrix in (("lower", lower), ("upper", upper)):
        columns, rows = np.nonzero(matrix)
        starts = np.searchsorted(columns, np.arange(len(matrix) + 1))
        variables[f"{side}_values"] = ((f"val_{side}",), matrix[columns, rows])
        variables[f"{side}_row_indices"] = ((f"val_{side}",), rows.astype(np.int32) + 1)
        variables[f"{side}_col_indices"] = ((f"col_{side}",), starts.astype(np.int32) + 1)
    return variables


LAYOUTS = {
    "bounds": (bounds_variables, load_inclusion),
    "dense": (dense_variables, load_kernel),
    "sparse": (sparse_variables, load_kernel),
}


def write(path, variables, model="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=model) as dataset:
        dataset.setncatts(attributes)
        for name, (axes, values) in variables.items():
            for axis, length in zip(axes, values.shape, strict=True):
                if axis not in dataset.dimensions:
                    dataset.createDimension(axis, length)
            dataset.createVariable(name, str if values.dtype == object else values.dtype, axes)[...] = values
    return path


def test_our_bounds_come_back_bit_for_bit(tmp_path):
    regions = Grid(([0.0, 1e-9, 1 - 1e-15, 1.0], [-1.0, 1.0])).regions()[::-1]
    A, b = np.tile(SLOPE / 3, (3, 2, 1, 1)), np.tile([[-0.1], [0.1]], (3, 1, 2))
    A[1], b[1] = 0, [[-np.inf], [np.inf]]
    saved = Inclusion(Partition.from_regions(regions), A, b, "abc")
    save_inclusion(saved, path := tmp_path / "é 模型#1.nc")
    loaded = load_inclusion(path)
    assert (loaded.hash, loaded.dynamics_hash) == (saved.hash, "abc")


def test_the_stored_fixtures_still_load():
    inclusion, kernel = load_inclusion(FIXTURES / "bounds_v1.nc"), load_kernel(FIXTURES / "kernel_v1.nc")
    assert (inclusion.hash, inclusion.dynamics_hash) == (small_inclusion().hash, "some dynamics")
    assert (kernel.hash, kernel.noise_hash) == (small_kernel().hash, "some noise")


@pytest.mark.parametrize("edit", ["value", "attribute"])
def test_an_edited_file_is_not_taken_for_ours(tmp_path, caplog, edit):
    save_kernel(small_kernel(), path := tmp_path / "kernel.nc")
    assert load_kernel(path).hash == small_kernel().hash
    with netCDF4.Dataset(path, "a") as dataset:
        if edit == "value":
            dataset["upper_values"][0] = 0.59
        else:
            dataset.noise_hash = "other noise"
    with caplog.at_level(logging.WARNING, "nnsbf"):
        kernel = load_kernel(path)
    assert (kernel.dynamics_hash, kernel.noise_hash) == ("", "")
    assert "has changed" in caplog.text


def test_we_write_the_peers_layouts(reference, tmp_path):
    for name, load, save in (
        ("benchmarks/nonlinear/bounds/unicycle/dynamics_1250.nc", load_inclusion, save_inclusion),
        ("kernels/unicycle_625.nc", load_kernel, save_kernel),
    ):
        save(load(reference / name), tmp_path / "ours.nc")
        with netCDF4.Dataset(reference / name) as theirs, netCDF4.Dataset(tmp_path / "ours.nc") as ours:
            layouts = [{name: v.dimensions for name, v in file.variables.items()} for file in (theirs, ours)]
            assert layouts[0] == layouts[1]
            assert all(ours.getncattr(name) == theirs.getncattr(name) for name in theirs.ncattrs())
            assert ours["dir"][:].tolist() == theirs["dir"][:].tolist()
            np.testing.assert_allclose(ours["regions"][:], theirs["regions"][:], rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    "name", ["networks/pendulum_1layer_120.mat", "benchmarks/nonlinear/bounds/pendulum/dynamics_480.nc"]
)
def test_the_peers_bounds_enclose_its_network(reference, name):
    inclusion = load_inclusion(reference / name)
    points = points_in(inclusion.partition.regions, 20)
    images = load_model(reference / "networks/pendulum_1layer.onnx")(points)
    lower, upper = np.einsum("kdyx,kpx->dkpy", inclusion.A, points) + inclusion.b.transpose(1, 0, 2)[:, :, None]
    assert ((lower - 1e-12 <= images) & (images <= upper + 1e-12)).all()


@pytest.mark.parametrize(("cells", "risk"), [(120, 0.85877106), (240, 0.02402914), (480, 0.00021881)])
def test_loading_keeps_the_known_values_of_the_peers_kernels(reference, cells, risk):
    kernel = load_kernel(reference / f"kernels/pendulum_{cells}.nc")
    spec = Specification(kernel.partition.box, Box([0.001] * 2, [0.01] * 2), horizon=10)
    assert synthesize_barrier(DynamicProgramming(), kernel, spec).risk_bound == pytest.approx(risk, abs=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_float32_in_any_axis_order_is_widened_and_a_cut_file_refused(tmp_path, layout, model):
    make, load = LAYOUTS[layout]
    narrow = {n: (axes[::-1], v.T.astype("f4") if v.dtype == float else v) for n, (axes, v) in make().items()}
    loaded = load(path := write(tmp_path / "file.nc", narrow, model, title="déjà vu", numbers=[1.0, 2.0]))
    np.testing.assert_allclose(loaded.partition.regions, REGIONS, atol=1e-7)
    if layout == "bounds":
        np.testing.assert_allclose(loaded.A, small_inclusion().A, atol=1e-7)
        stored, exact = loaded.b.transpose(1, 0, 2), small_inclusion().b.transpose(1, 0, 2)
    else:
        stored, exact = matrices(loaded), np.stack([LOWER, UPPER])
    np.testing.assert_allclose(stored, exact, atol=1e-6)
    assert ((stored[0] <= exact[0]) & (stored[1] >= exact[1])).all()
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="cut short"):
        load(path)


def test_coordinates_say_which_entry_is_which(tmp_path):
    flipped = {
        name: (axes, np.flip(values, (axes.index("dir"), -1) if "x" in axes else axes.index("dir")))
        for name, (axes, values) in bounds_variables().items()
    }
    flipped |= {"dir": (("dir",), np.array(["upper", "lower"], object)), "x": (("x",), np.array([2, 1]))}
    assert load_inclusion(write(tmp_path / "file.nc", flipped)).hash == small_inclusion().hash


@pytest.mark.parametrize("axis", ["region", "val_lower", "val_upper", "col_upper"])
def test_a_sparse_kernel_that_was_sorted_along_an_axis_is_refused(tmp_path, axis):
    save_kernel(small_kernel(), path := tmp_path / "kernel.nc")
    with netCDF4.Dataset(path, "r+") as dataset:
        for variable in (own for own in dataset.variables.values() if axis in own.dimensions):
            variable[...] = np.flip(variable[...], variable.dimensions.index(axis))
    with pytest.raises(InputError, match=f"coordinate {axis} does not rise"):
        load_kernel(path)


def test_a_dense_kernel_whose_regions_alone_were_sorted_is_refused(tmp_path):
    variables = dense_variables() | {"region": (("region",), np.array([4, 3, 2, 1]))}
    with pytest.raises(InputError, match="different orders"):
        load_kernel(write(tmp_path / "file.nc", variables))


def test_outputs_with_names_are_matched_with_the_states(tmp_path):
    variables = {
        name: (axes, np.flip(values, axes.index("y")) if "y" in axes else values)
        for name, (axes, values) in bounds_variables().items()
    }
    variables |= {"x": (("x",), np.array(["v", "p"], object)), "y": (("y",), np.array(["p", "v"], object))}
    assert load_inclusion(write(tmp_path / "file.nc", variables)).hash == small_inclusion().hash


def test_sparse_patterns_are_merged_in_either_orientation(tmp_path):
    by_target = write(tmp_path / "target.nc", sparse_variables(LOWER.T, UPPER.T), axes=["from", "to"])
    for path in (write(tmp_path / "source.nc", sparse_variables()), by_target):
        assert load_kernel(path).hash == small_kernel().hash


@pytest.mark.parametrize("error", [2e-16, 3e-8])
def test_rounded_edges_are_snapped_to_each_other_and_to_the_safe_set(tmp_path, error):
    variables = bounds_variables()
    variables["regions"][1][...] += np.random.default_rng(0).uniform(-error, error, REGIONS.shape)
    partition = load_inclusion(write(tmp_path / "file.nc", variables)).partition
    assert (partition.grid.shape, partition.box) == ((2, 2), small_inclusion().partition.box)


def test_snapping_keeps_a_thin_cell(tmp_path):
    variables = bounds_variables()
    regions = variables["regions"][1]
    regions[regions == 0.1] = -0.3 + 1e-9
    regions[0, 0, 0] += 1e-16
    widths = np.diff(load_inclusion(write(tmp_path / "file.nc", variables)).partition.grid.edges[0])
    np.testing.assert_allclose(widths, [1e-9, 1], rtol=1e-6)


def test_regions_that_run_past_the_safe_set_do_not_enlarge_it(tmp_path):
    variables = bounds_variables()
    variables["safe_set"][1][1] = 0.6, 0.3
    inclusion = load_inclusion(write(tmp_path / "file.nc", variables))
    assert (inclusion.partition.box, len(inclusion.b)) == (Box([-0.3, 0], [0.6, 0.3]), 2)


def test_rows_that_miss_one_by_rounding_are_repaired_towards_the_unsafe_set(tmp_path):
    lower, upper = LOWER.copy(), UPPER.copy()
    upper[1] = 0, 0.8 - 1e-9, 0.2, 1e-200, 0
    lower[3] = upper[3] = 0, 0, 0, 0.5, 0.5 + 1e-9
    least, most = matrices(load_kernel(write(tmp_path / "file.nc", sparse_variables(lower, upper))))
    assert (most[:, :4] == upper[:, :4]).all()
    assert most[1, 4] == pytest.approx(1e-9, rel=1e-4)
    assert (least <= lower).all()
    assert 1 - 1e-12 < least[3].sum() <= 1


@pytest.mark.parametrize(
    ("layout", "name", "index", "value", "cause"),
    [
        ("bounds", "nominal_dynamics_b", (1, 0, 1), np.nan, "NaN"),
        ("bounds", "nominal_dynamics_A", (1, 0, 1, 1), netCDF4.default_fillvals["f8"], "masked"),
        ("bounds", "nominal_dynamics_A", (1, 0, 1, 1), np.inf, "infinite"),
        ("bounds", "nominal_dynamics_A", (2, 0, 1, 1), 1.0, "crossed in region 3"),
        ("bounds", "nominal_dynamics_b", (0, 0, 0), np.inf, "crossed"),
        ("bounds", "regions", (0, 0, 0), 0.10001, "gap"),
        ("bounds", "regions", (0, 0, 0), 0.09999, "overlap"),
        ("bounds", "regions", (1, 0, 0), 0.5, "region 2 is empty"),
        ("bounds", "safe_set", (1, 1), 1.0, "gap"),
        ("dense", "prob", (0, 0, 0), 0.7, "crossed from region 1 to region 1"),
        ("dense", "prob", (1, 1, 1), 0.7, "region 2 is infeasible"),
        ("dense", "prob", (0, 1, 1), -0.1, "from 0 to 1"),
        ("dense", "prob_unsafe", (slice(None), 0), 0.9, "region 1 is infeasible"),
        ("sparse", "upper_row_indices", 0, 0, "bad indices"),
        ("sparse", "upper_row_indices", 0, 6, "bad indices"),
        ("sparse", "upper_row_indices", 0, 2, "twice"),
        ("sparse", "lower_col_indices", 1, 7, "bad indices"),
        ("sparse", "upper_col_indices", -1, 12, "bad indices"),
    ],
)
def test_a_fault_is_refused_by_name(tmp_path, layout, name, index, value, cause):
    make, load = LAYOUTS[layout]
    variables = make()
    variables[name][1][index] = value
    with pytest.raises(InputError, match=f"file.nc: .*{cause}"):
        load(write(tmp_path / "file.nc", variables))


def test_the_wrong_file_is_named(tmp_path):
    (tmp_path / "pointer.nc").write_text("version https://git-lfs.github.com/spec/v1\n")
    (tmp_path / "text.nc").write_text("hello")
    (tmp_path / "text.mat").write_text("hello")
    (tmp_path / "empty.nc").touch()
    write(tmp_path / "newer.nc", bounds_variables(), format_version=4)
    write(tmp_path / "other.nc", dense_variables())
    causes = {"pointer.nc": "LFS", "text.nc": "not a NetCDF", "text.mat": "MATLAB", "empty.nc": "empty"}
    causes |= {"newer.nc": "format version 4", "other.nc": "kernel file", "none.nc": "not exist", ".": "not a file"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_inclusion(tmp_path / name)


def test_a_name_that_looks_like_a_url_is_a_local_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("file:/folder").mkdir(parents=True)
    shutil.copy(FIXTURES / "kernel_v1.nc", "file:/folder/kernel.nc")
    assert load_kernel("file://folder/kernel.nc").size == 4


def test_a_huge_variable_is_refused_before_it_is_read(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "huge.nc", "w") as dataset:
        for axis, length in {"region": 10**13, "dir": 2, "dim": 2}.items():
            dataset.createDimension(axis, length)
        dataset.createVariable("regions", "f8", ("dim", "dir", "region"), chunksizes=(1, 1, 1000))
    with pytest.raises(ResourceError, match="memory"):
        load_kernel(path)
    with netcdf.reading(path) as dataset, pytest.raises(ResourceError, match="memory"):
        read_variable(dataset, "regions")


def test_a_damaged_heap_is_refused_before_the_library_sees_it(tmp_path):
    content = bytearray((FIXTURES / "kernel_v1.nc").read_bytes())
    content[content.index(b"GCOL") + 25] = 8
    (tmp_path / "file.nc").write_bytes(content)
    with pytest.raises(InputError, match="broken heap"):
        load_kernel(tmp_path / "file.nc")


def test_matlab_slopes_are_transposed_and_a_bad_type_code_is_no_crash(tmp_path):
    ours, path = small_inclusion(), tmp_path / "bounds.mat"
    slopes, b = ours.A[:, 0].transpose(0, 2, 1), ours.b[..., None]
    scipy.io.savemat(path, {"partitions": REGIONS, "M_l": slopes, "M_h": slopes, "B_l": b[:, 0], "B_h": b[:, 1]})
    assert load_inclusion(path).hash == ours.hash
    content = bytearray(path.read_bytes())
    content[content.index(b"partitions") + 16] = 14
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        load_inclusion(path)


@given(st.data())
def test_generated_arrays_give_a_valid_result_or_our_error(tmp_path_factory, data):
    make, load = LAYOUTS[data.draw(st.sampled_from(sorted(LAYOUTS)))]
    variables = make()
    for name in data.draw(st.sets(st.sampled_from(sorted(variables)), min_size=1, max_size=2).map(sorted)):
        axes, values = variables.pop(name)
        changed = values.astype(float)
        changed.flat[data.draw(st.integers(0, values.size - 1))] = data.draw(st.floats() | st.integers(-1, 20))
        options = [(axes, changed)] * 4 + [(axes[1:], values[0]), (("other", *axes[1:]), values[:1])]
        options += [(axes, values.astype("i1")), (axes, values.astype(str).astype(object))]
        variables[name] = data.draw(st.sampled_from(options))
    with suppress(NnsbfError):
        loaded = load(write(tmp_path_factory.mktemp("generated") / "file.nc", variables))
        if isinstance(loaded, Kernel):
            least, most = matrices(loaded)
            assert (least <= most).all()
            assert ((least.sum(axis=1) <= 1) & (most.sum(axis=1) >= 1)).all()
        else:
            assert not np.isnan(loaded.b).any()


@settings(max_examples=100)
@given(st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=3))
def test_damaged_bytes_never_pass_as_our_file(tmp_path_factory, damage):
    content = bytearray((FIXTURES / "kernel_v1.nc").read_bytes())
    for share, byte in damage:
        content[int(share * len(content))] = byte
    (path := tmp_path_factory.mktemp("damaged") / "file.nc").write_bytes(content)
    with suppress(NnsbfError):
        kernel = load_kernel(path)
        assert kernel.hash == small_kernel().hash or not kernel.dynamics_hash


def test_saving_leaves_an_open_reader_its_file_and_sets_ordinary_permissions(tmp_path):
    save_kernel(small_kernel(), path := tmp_path / "kernel.nc")
    (tmp_path / "plain").touch()
    with netCDF4.Dataset(path) as before:
        save_kernel(dataclasses.replace(small_kernel(), upper=np.ones(13)), path)
        assert before["upper_values"][0] == 0.6
    assert load_kernel(path).upper[0] == 1
    assert stat.S_IMODE(path.stat().st_mode) == stat.S_IMODE((tmp_path / "plain").stat().st_mode)


@pytest.mark.parametrize(("code", "kind"), [(errno.ENOSPC, ResourceError), (errno.EACCES, InputError)])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, code, kind):
    (path := tmp_path / "file").write_text("old")

    def fail():
        with atomic_path(path) as temporary:
            temporary.write_text("new")
            raise OSError(code, os.strerror(code))

    with pytest.raises(kind):
        fail()
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_the_library_running_out_of_room_is_a_resource_error(tmp_path):
    script = f"""
import resource, sys
from nnsbf.bounds import load_kernel, save_kernel
from nnsbf.models import ResourceError
kernel = load_kernel({str(FIXTURES / "kernel_v1.nc")!r})
for room in (0, 3000, 12000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        save_kernel(kernel, "kernel.nc")
    except ResourceError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout.count("free some space"), list(tmp_path.iterdir())) == (3, [])


def test_a_missing_folder_or_a_folder_as_the_target_is_named(tmp_path):
    for path, cause in ((tmp_path / "none" / "kernel.nc", "does not exist"), (tmp_path, "is a folder")):
        with pytest.raises(InputError, match=cause):
            save_kernel(small_kernel(), path)


@pytest.mark.parametrize(("kind", "key"), [(np.int16, "scale_factor"), (np.float64, "least_significant_digit")])
def test_numbers_that_were_rounded_to_save_room_are_refused(tmp_path, kind, key):
    variables = dense_variables() | {"prob_unsafe": (("dir", "from"), np.zeros((2, 4), kind))}
    with netCDF4.Dataset(path := write(tmp_path / "file.nc", variables), "r+") as dataset:
        dataset["prob_unsafe"].setncattr(key, 1)
    with pytest.raises(InputError, match=f"rounded when it was saved, as its {key}"):
        load_kernel(path)


def test_states_that_the_file_names_in_another_order_are_refused(here):
    write(here / "file.nc", bounds_variables() | {"x": (("x",), np.array(["v", "p"], object))})
    text = "dynamics: {bounds: file.nc}\nnoise: {std: 0.1}\ninitial: {low: [0, 0], high: [0.1, 0.1]}\nhorizon: 2\n"
    (here / "p.yaml").write_text(f"{text}states: [v, p]")
    assert load_problem("p.yaml").states == ("v", "p")
    (here / "p.yaml").write_text(f"{text}states: [p, v]")
    with pytest.raises(InputError, match=r"its states are \(v, p\)"):
        load_problem("p.yaml")
