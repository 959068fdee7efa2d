"""Flags of every kind reject what they call bad. One that is not understood gives a warning."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from obs_files import chars, opened

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

POINTS = {"lat": ("o", [1.0, 2, 3]), "lon": ("o", [0.0] * 3), "speed": ("o", [5.0, 6, 7])}


def described(values, meanings):
    return {"flag_values": values, "flag_meanings": meanings}


@pytest.mark.parametrize(
    ("name", "codes", "attrs", "kept"),
    [
        (
            "wvc_quality_flag",
            [1, 2, 5],
            {"flag_masks": [1, 2, 4], "flag_meanings": "small_wind qc_fails monitoring_not_used"},
            [1, 0, 1],
        ),
        (
            "speed_qc",
            [0, 1, 2],
            {"flag_masks": [3] * 3} | described([0, 1, 2], "good degraded no_failure"),
            [1, 0, 1],
        ),
        (
            "quality_level",
            [3, 4, 5],
            described([3, 4, 5], "cloudy probably_cloudy clear"),
            [0, 0, 1],
        ),
        ("speed_qc", [49, 55, 65], described([49, 55, 65], "good in_excess uncertain"), [1, 0, 0]),
        ("speed_qc", [0, 1, 2], described("0b, 1b, 2b", "not_cloudy bad good"), [1, 0, 1]),
        ("qc_speed", [0, 2, 8], {"bit_2_assessment": "Bad", "bit_4_assessment": "Bad"}, [1, 0, 0]),
        (
            "qc_speed",
            [0, 1, 2],
            {"flag_masks": [1, 2], "flag_meanings": "a b", "flag_assessments": "Bad Indeterminate"},
            [1, 0, 0],
        ),
        (
            "speed_qc",
            [1, 4, 8],
            described(range(10), "no_qc good probably_good bad bad"),
            [1, 0, 1],
        ),
        ("speed_WODflag", [0, 1, 2], {}, [1, 0, 0]),
        ("speed_FLAG_W", [2, 6, 3], {}, [1, 1, 0]),
        ("speed_flag", [0, 1, 0], {"comment": "0=good, 1=bad"}, [1, 0, 1]),
        ("speed_status_flag", [0, 1, 0], {"note": "0 = unflagged, 1 = flagged"}, [1, 0, 1]),
        ("SPEE_qparm", [1, 4, 5], {}, [1, 0, 1]),
        ("q_pos", [1, 4, 1], {"long_name": "Position Quality Flag"}, [1, 0, 1]),
    ],
)
def test_kinds_of_flag(tmp_path, name, codes, attrs, kept):
    obs = opened(tmp_path, POINTS | {name: ("o", codes, attrs)})
    assert_array_equal(obs.speed.notnull(), kept)
    assert name not in obs.variables


def test_meanings_that_are_kept_elsewhere(tmp_path):
    variables = POINTS | {"speed_flag": ("o", [7, 1, 7], {"flag_definitions": "table"})}
    variables["table"] = ("", 0, described([7, 1], "accepted inversion"))
    assert_array_equal(opened(tmp_path, variables).speed.notnull(), [1, 0, 1])
    variables = POINTS | {"speedDD": ("o", chars("SXS")), "speedQCR": ("o", [0, 3, 0])}
    attrs = {"DD_value_S": "Passed QC stages 1 and 2", "DD_value_X": "Failed QC stage 1"}
    obs = opened(tmp_path, variables, attrs=attrs)
    assert_array_equal(obs.speed.notnull(), [1, 0, 1])
    assert "speedQCR" not in obs
    attrs = {"qc_bit_1_assessment": "Bad"}
    obs = opened(tmp_path, POINTS | {"qc_speed": ("o", [0, 1, 0])}, attrs=attrs)
    assert_array_equal(obs.speed.notnull(), [1, 0, 1])


def test_the_flag_of_a_whole_profile(tmp_path):
    variables = {
        "lat": ("casts", [1.0, 2]),
        "lon": ("casts", [1.0, 2]),
        "count": ("casts", [2, 1], {"sample_dimension": "o"}),
        "T": ("o", [5.0, 6, 7]),
        "T_WODprofileflag": ("casts", [2, 0]),
    }
    assert_array_equal(opened(tmp_path, variables)["T"].notnull(), [0, 0, 1])


@pytest.mark.parametrize(
    ("name", "codes", "attrs"),
    [
        ("quality_level", [5, 5, 5], described([1, 2, 5], "no_data bad not_used best")),
        ("speed_qc", [0, 1, 0], {}),
        ("speed_qc", [1, 192, 1], {}),
        ("speed_qc", [0, 1, 0], described([0, 1], "good tilted")),
        ("qc_speed", [0, 4, 0], {"bit_1_assessment": "Bad"}),
        ("rain_qc", [1, 4, 1], {}),
    ],
)
def test_a_flag_that_cannot_be_interpreted_gives_a_warning(tmp_path, name, codes, attrs):
    variables = POINTS | {name: ("o", codes, attrs)}
    with pytest.warns(UserWarning, match=name):
        opened(tmp_path, variables)
    obs = opened(tmp_path, variables, flags=codes[0], rename={name: "speed_qc"})
    assert_array_equal(obs.speed.notnull(), np.equal(codes, codes[0]))


def test_a_measurement_of_quality_is_no_flag(tmp_path):
    obs = opened(tmp_path, "lat,lon,air_temperature,air_quality,rain_flag\n1,2,3,40,1\n1,3,4,7,0")
    assert [int(obs[n].count()) for n in ("air_temperature", "air_quality", "rain_flag")] == [2] * 3


@pytest.mark.parametrize(
    "groups",
    [
        {"QualityMarker": [2, 14, 15]},
        {"PreQC": [9, 0, 0], "EffectiveQC0": [1, 0, 0], "EffectiveQC2": [0, 19, 12]},
    ],
)
def test_ioda_quality_groups(tmp_path, groups):
    columns = {"MetaData/latitude": [1.0, 2, 3], "MetaData/longitude": [2.0] * 3}
    columns |= {f"{g}/t": values for g, values in (groups | {"ObsValue": [1.0, 2, 3]}).items()}
    obs = opened(tmp_path, {name: ("Location", values) for name, values in columns.items()})
    assert_array_equal(obs.t.notnull(), [1, 0, 0])


def test_the_advice_for_a_column_of_fills_spares_other_columns(tmp_path):
    text = "lat,lon,gust,direction\n1,2,99.0,99\n1,3,99.0,120"
    with pytest.warns(UserWarning, match=r"missing=\{'gust': 99\}"):
        opened(tmp_path, text)
    obs = opened(tmp_path, text, missing={"gust": 99})
    assert (obs.gust.count(), obs.direction.count()) == (0, 2)
