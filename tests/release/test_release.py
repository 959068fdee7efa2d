"""A program written against a release still runs, and gives the same numbers."""

import json
import re

import numpy as np
import pytest
from release_cases import CASES, INTERFACES, RESULTS, flags, results, signatures

from xda.cli._main import _parser

# Results that were wrong: the adaptive inflation could run away, and the analysis was inflated
# again before an operator read it for `error_ratio`.
CORRECTED = r"adaptive(-cycled)?/(?!obs_)|operator-cycled/error_ratio"


@pytest.fixture(params=INTERFACES, ids=lambda path: path.stem)
def recorded(request):
    return json.loads(request.param.read_text())


def test_every_name_and_argument_is_still_there(recorded):
    now = signatures()
    for name, before in recorded["signatures"].items():
        assert name in now
        if before is None:
            continue
        current = {parameter[0]: parameter for parameter in now[name]}
        for position, (key, kind, default) in enumerate(before):
            assert key in current, (name, key)
            assert current[key][1] == kind, (name, key)
            assert default in (None, current[key][2]), (name, key)
            assert kind != "POSITIONAL_OR_KEYWORD" or now[name][position][0] == key, (name, key)
        for key in current.keys() - {parameter[0] for parameter in before}:
            assert current[key][2] is not None or current[key][1].startswith("VAR"), (name, key)


def test_every_flag_is_still_there(recorded):
    now = flags(_parser())
    for flag, before in recorded["flags"].items():
        wider = "*" if before["nargs"] == "+" else before["nargs"] or "+"  # takes what it took
        assert now[flag]["nargs"] in (before["nargs"], wider), flag
        assert now[flag]["required"] <= before["required"], flag
        assert not now[flag]["choices"] or set(before["choices"]) <= set(now[flag]["choices"])
    commands = {flag.split()[0] for flag in recorded["flags"]}
    for flag in now.keys() - recorded["flags"].keys():
        assert not (now[flag]["required"] and flag.split()[0] in commands), flag


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_results_are_unchanged(case):
    now = results(case)
    with np.load(RESULTS) as recorded:
        keys = [key for key in recorded if key.startswith(f"{case}/")]
        keys = [key for key in keys if not re.match(CORRECTED, key)]
        assert keys
        for key in keys:
            # The release solved its local updates to 1e-9 of the spread, not of the unit.
            known = recorded[key][np.isfinite(recorded[key])].astype(float)
            atol = 1e-9 * max(1.0, np.ptp(known))
            np.testing.assert_allclose(now[key], recorded[key], rtol=0, atol=atol, err_msg=key)
