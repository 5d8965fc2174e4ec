"""The page that defines the GNC unit's interface, and the warnings that `input_status` gives."""

import re
from html import unescape

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosim
from fmus.onboard.goce import goce_gnc_component
from fmus.onboard.inputs import MANUAL
from fmus.onboard.nggm import nggm_gnc_component
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.description import datasheet
from fmus.toolchain.machine import Machine
from gnc.input_checks import CAUSES, Status
from orbit.errors import DataWarning

PAGE = MANUAL.read_text("utf-8")
SAMPLE = {
    name: np.array(numbers.split(","), float)
    for name, numbers in re.findall(r"^\| `(\w+)` \| ([-\d.e, ]+) \|$", PAGE, re.M)
}
ERRORS = np.array([1e-3, -0.5e-3, 0.8e-3])
NO_LINK = {"fault": [{"kind": "outage", "target": "sat2.link", "start": 0, "duration": 300}]}


def test_the_worked_sample_follows_from_the_pages_definitions():
    leader, trailer = SAMPLE["gnss_position"], SAMPLE["link_position"]
    x, y = leader - trailer, np.cross(leader + trailer, leader - trailer)
    x, y = x / np.linalg.norm(x), y / np.linalg.norm(y)
    frame = Rotation.from_matrix(np.column_stack([x, y, np.cross(x, y)]))
    body = Rotation.from_quat(SAMPLE["star_tracker_attitude"], scalar_first=True)
    np.testing.assert_allclose((frame.inv() * body).as_rotvec(), ERRORS, atol=2e-7)
    line = body.inv().apply(x)
    np.testing.assert_allclose(SAMPLE["tilt"], [line[2], -line[1]], atol=2e-7)


def test_the_unit_answers_the_worked_sample_as_the_page_says():
    gnc = Machine(nggm_gnc_component(surviving=True))
    gnc.initialize()
    roles = {name: gnc.slots[name].role for name in SAMPLE}
    for name in (name for name, role in roles.items() if role == "input"):
        gnc[name] = SAMPLE[name]
    for sensor in ("gnss", "link", "star_tracker", "tilt", "gyro", "accelerometer"):
        gnc[f"{sensor}_valid"] = 1
    gnc.step(10)
    outputs = [name for name, role in roles.items() if role == "output"]
    assert len(outputs) == 3
    for name in outputs:
        np.testing.assert_allclose(gnc[name], SAMPLE[name], atol=2e-7)
    directions, arms = (gnc[f"thrusters.{x}"].reshape(-1, 3) for x in ("directions", "positions"))
    assert gnc["thrust_command"] @ directions[:, 0] > 0
    assert (gnc["thrust_command"] @ np.cross(arms, directions) * ERRORS < 0).all()


def test_the_page_lists_each_status_under_its_value():
    rows = re.findall(r"^\| ([\d, ]+) \| ([A-Z].*?) \|", PAGE, re.M)
    listed = {int(value): text.lower() for values, text in rows for value in values.split(",")}
    assert listed.keys() == CAUSES.keys() == set(Status)
    assert all(word in listed[each] for each in Status for word in each.text.lower().split())


@pytest.mark.parametrize("unit", [nggm_gnc_component, goce_gnc_component])
def test_the_fmu_carries_the_page(unit):
    sheet = unescape(datasheet(Blueprint(unit(), "gnc1", "native", ())).decode())
    assert "<h2>A worked sample</h2>" in sheet
    assert "<td>0.2230589, 0.6711892, 0.2236179, 0.6706302</td>" in sheet


def test_a_run_warns_once_with_the_cause_and_dates_the_finding(tmp_path):
    with pytest.warns(DataWarning, match="gnc2 doubts an input.*link silent.*unwired") as caught:
        result = cosim.run("nggm-inline", duration=600, set=NO_LINK, out=tmp_path, report=False)
    assert result.warnings == [str(each.message) for each in caught]
    (finding,) = (event for event in result.events if event.kind == "finding")
    assert (finding.member, finding.text) == ("gnc2", "input_status is 12, link silent")
    assert 100 < finding.time_s < 130
    assert 300 < finding.end_s < 330


def test_a_host_whose_attitude_never_moves_is_warned_while_it_flies(tmp_path):
    warned = pytest.warns(DataWarning)
    with cosim.Host("nggm-inline", out=tmp_path, report=False) as host, warned as caught:
        while host.time < 210:
            host.step(host.start)
    texts = [str(each.message) for each in caught]
    assert any(re.match("gnc1 doubts.*star tracker contradicts gyro", text) for text in texts)
    assert host.result.warnings == texts
