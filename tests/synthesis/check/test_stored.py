"""Stored certificates open whole and pass. They store no result of stage 1, so they also guard its tightness."""

import dataclasses

import numpy as np
import pytest
from stored import FOLDER, NAMES, PATHS, stored_certificate

from nnsbf.bounds import Execution, load_inclusion
from nnsbf.synthesis import CheckFailed, check_certificate
from nnsbf.synthesis.certificate.file import to_stored
from nnsbf.synthesis.certificate.reading import read_stored

ONE_THREAD = Execution(threads=1)


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_whole_and_passes(name):
    attributes, arrays = read_stored(PATHS[name])
    verdict = check_certificate(PATHS[name], execution=ONE_THREAD)
    assert verdict.certificate.result.barrier.kind == name.partition("_")[0]
    assert verdict.certificate.risk_bound == attributes["risk_bound"] < 0.3
    assert bool(verdict.trusted) == (name == "nodes_branches")  # it has bounds in place of a model
    np.testing.assert_equal(dict(to_stored(verdict.certificate)[1]), dict(arrays))


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("nodes_forever", "values_forever")])
def test_a_lower_claim_fails(name):
    certificate = stored_certificate(name)
    result = dataclasses.replace(certificate.result, risk_by_horizon=0.9 * certificate.result.risk_by_horizon)
    with pytest.raises(CheckFailed, match="proves"):
        check_certificate(dataclasses.replace(certificate, result=result), execution=ONE_THREAD)


@pytest.mark.parametrize("name", NAMES)
def test_more_noise_fails(name):
    certificate = stored_certificate(name)
    noise = certificate.noise.scaled(100 if name == "grids_narrow" else 2)
    reason = "below its masses" if name.startswith("values") else "fails|proves|confirm|envelope"
    with pytest.raises(CheckFailed, match=reason):
        check_certificate(dataclasses.replace(certificate, noise=noise), execution=ONE_THREAD)


def test_a_bounds_file_keeps_its_branches():
    inclusion = load_inclusion(FOLDER / "bounds_branches.nc")
    assert inclusion.branches.region.tolist() == [8, 8]  # the cell from 0 to 0.125 holds the switch at 0.1
    assert inclusion.hash == stored_certificate("nodes_branches").inclusion.hash
