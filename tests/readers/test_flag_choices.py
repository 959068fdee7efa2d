"""Flags count only where their meaning is sure. For the rest, the warning says what to pass."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from obs_files import opened

import xda
from xda.cli._main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWO = "time,lat,lon,v,v_qc,w,w_qc\n2020-01-13,40,5,1.5,0,3.5,1\n2020-01-14,41,6,2.5,1,4.5,4\n"


def flagged(codes, attrs, name="v_qc"):
    rows = np.arange(float(len(codes)))
    return {"lat": ("o", rows), "lon": ("o", rows), "v": ("o", rows), name: ("o", codes, attrs)}


def meanings(words, key="flag_values"):
    count = np.arange(len(words.split()))
    return {key: 2**count if key == "flag_masks" else count, "flag_meanings": words}


@pytest.mark.parametrize(
    ("codes", "attrs", "kept", "told"),
    [
        (
            [0, 0, 2],
            meanings("no_data_inconsistency_detected snow dense_vegetation"),
            [1, 1, 1],
            r"0 \(no_data_inconsistency_detected\): 2 kept; 2 \(dense_vegetation\): 1 kept",
        ),
        (
            [0, 1, 2, 3],
            meanings("good high_noise uncorrectable_error not_nominal"),
            [1, 0, 0, 0],
            r"1 \(high_noise\): 1 rejected",
        ),
        ([0, 1, 1], meanings("good good_but_no_check_failed"), [1, 0, 0], "2 rejected"),
        ([100, 100, 3], {}, [1, 1, 1], "100: 2 kept"),
        ([0, np.nan, 192, 0, 0], {}, [1, 1, 0, 1, 1], r"\[0, ''\]"),
        ([0] + [1] * 11, meanings("good bad"), [1] + [0] * 11, "Most values of 'v' are rejected"),
        ([3] * 12, {}, [0] * 12, "3: 12 rejected"),
    ],
)
def test_an_unsure_flag_gives_one_warning_whose_advice_ends_it(tmp_path, codes, attrs, kept, told):
    with pytest.warns(xda.XdaWarning, match=told) as caught:
        obs = opened(tmp_path, flagged(codes, attrs))
    assert len(caught) == 1
    assert_array_equal(obs.v.notnull(), kept)
    advice = ast.literal_eval(re.search(r"flags=(\{.*\})", str(caught[0].message))[1])
    if advice == {"v_qc": [...]}:  # no code is surely good, so the user must fill it in
        assert all(kept) or not any(kept)
        advice, kept = {"v_qc": codes[:1]}, np.equal(codes, codes[0])
    assert_array_equal(opened(tmp_path, flagged(codes, attrs), flags=advice).v.notnull(), kept)


def test_bits_of_unclear_meaning_are_named(tmp_path):
    variables = flagged([0, 1, 2, 3], meanings("processor_fault rain_detected", "flag_masks"))
    with pytest.warns(xda.AssumptionWarning, match=r"fault \+ rain.*flags=\{'v_qc': \[0\]\}"):
        opened(tmp_path, variables)
    assert_array_equal(opened(tmp_path, variables, flags={"v_qc": [0]}).v.notnull(), [1, 0, 0, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"flags": {"v_qc": [0], "w_qc": [1]}},
        {"flags": {"V": 0}},
        {"flags": {"sst": "0"}, "rename": {"v": "sst"}},
        {"flags": {"v": "all", "v_qc": [0]}},
    ],
)
def test_flags_by_variable(tmp_path, options):
    obs = opened(tmp_path, TWO, **options)
    assert_array_equal(obs["sst" if "rename" in options else "v"], [1.5, np.nan])
    assert_array_equal(obs.w, [3.5, np.nan])


def test_variables_that_share_a_flag_may_differ(tmp_path):
    obs = opened(tmp_path, "lat,lon,a,b,qc\n1,1,1,1,1\n2,2,2,2,4", flags={"a": [1, 4]})
    assert (obs.a.count(), obs.b.count()) == (2, 1)


def test_a_choice_that_names_a_position_flag_is_exact(tmp_path):
    text = "lat,lon,v,position_qc\n1,1,1,1\n2,2,2,2"
    assert opened(tmp_path, text, flags=[1]).v.count() == 2
    assert opened(tmp_path, text, flags={"position_qc": [1]}).v.count() == 1


def test_a_dict_that_cannot_be_followed(tmp_path):
    with pytest.raises(ValueError, match="flags names 'x', which no file holds"):
        opened(tmp_path, TWO, flags={"v": [0], "x": [1]})
    with pytest.raises(ValueError, match=r"flags\['v'\] is empty"):
        opened(tmp_path, TWO, flags={"v": []})
    with pytest.warns(xda.XdaWarning, match="'v', where xda has found no flag"):
        opened(tmp_path, "lat,lon,v\n1,1,1", flags={"v": [0]})


def test_the_command_takes_flags_by_variable(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text(TWO)
    assert not main(["inspect", str(path), "--strict", "--flags", "v=0,v=1,w_qc=all"])
    assert "quality_flag" not in capsys.readouterr().out.replace("quality flag", "quality_flag")


def test_a_choice_or_a_range_that_leaves_nothing(tmp_path):
    with pytest.warns(xda.DataWarning, match="No value of 'v' has an accepted flag"):
        opened(tmp_path, flagged([0] * 12, {}), flags=[1])
    variables = flagged([1] * 12, {}) | {"v": ("o", 280.0 + np.arange(12), {"valid_max": 40.0})}
    with pytest.warns(xda.DataWarning, match="'v' lie outside the valid range"):
        opened(tmp_path, variables)


@pytest.mark.parametrize(
    ("name", "codes", "attrs"),
    [
        ("retrieval", [0, 1], meanings("converged failed")),
        ("Status", ["ok", "suspect"], {}),
        ("Q_v", ["A", "B"], {}),
    ],
)
def test_a_label_that_calls_values_bad_is_not_passed_over(tmp_path, name, codes, attrs):
    variables = flagged(codes, attrs, name)
    with pytest.warns(xda.AssumptionWarning, match=f"'{name}' are not applied"):
        opened(tmp_path, variables)
    assert opened(tmp_path, variables, flags={name: "all"}).v.count() == 2
    assert opened(tmp_path, variables, rename={name: "v_qc"}, flags=codes[:1]).v.count() == 1
