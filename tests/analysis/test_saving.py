import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel

SAMPLES = Path(__file__).parent / "saved_fits" / "version_1"  # of simulated data; never to be rewritten
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_opens_whole(name, x64):
    fit, expected = jaxrel.load(SAMPLES / f"{name}.jaxrel"), EXPECTED[name]
    assert fit.groups == expected["groups"] and fit.data.to_frame().height == expected["rows"]
    for key in ("params", "stderr"):
        for parameter, value in expected[key].items():
            assert_allclose(getattr(fit, key)[parameter], np.array(value, float))
    first = next(iter(fit))
    assert_allclose(first.model.log_likelihood(first.data), first.loglik, atol=1e-5)


def test_cut_short_newer_and_foreign_files(tmp_path):
    whole, path = SAMPLES / "markov-switching.jaxrel", tmp_path / "fit.jaxrel"
    for content in (whole.read_bytes()[:-40], b"", b"unit,time\n"):
        path.write_bytes(content)
        with pytest.raises(jaxrel.InputError, match="not a jaxrel fit, or is cut short"):
            jaxrel.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "jaxrel fit", "version": 3}))
    with pytest.raises(jaxrel.InputError, match="version 2.*upgrade"):
        jaxrel.load(path)
