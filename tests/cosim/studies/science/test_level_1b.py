"""The Level-1B files, through a reader of this module's own, and beside real ones of GRACE."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosim
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import Epoch

START = 716_968_818
"""2022-09-20T18:00:00 UTC: 8298 days and 6 hours after noon on 2000-01-01, and 18 leap seconds."""
GAP = {"kind": "outage", "target": "sat2.star_tracker", "start": 9000, "duration": 50}
SETTINGS = {"duration": 26_000, "verdict.settle": 6000, "epoch": "2022-09-20T18:00:00"}
SETTINGS |= {"gnc.drag_free": False, "accelerometer.linear_bias": [0, 0, 0], "fault": [GAP]}


def read(path, end_of_header="# End of YAML header"):
    """Return the header and the rows' words."""
    header, body = path.read_text().split(end_of_header)
    return header, [line.split() for line in body.splitlines() if line.strip()]


def numbers(rows, *columns):
    return np.array([[float(row[k]) for k in columns] for row in rows])


def directions_of_partner_and_earth(quaternions, own, partner):
    """Return unit vectors in the science frame."""
    to_science = Rotation.from_quat(quaternions, scalar_first=True).inv()
    return [to_science.apply(x / np.linalg.norm(x, axis=1)[:, None]) for x in (partner - own, -own)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("level")
    return cosim.science("nggm-inline", set=SETTINGS, level_1b=True, out=out, report=False).folder


@pytest.fixture(scope="module")
def files(folder):
    """The rows of both days, by product and satellite."""
    found = {}
    for path in sorted((folder / "level-1b").iterdir()):
        product, date, satellite, _ = path.name.split("_")
        header, rows = read(path)
        assert f"\n    num_records: {len(rows)}\n" in header
        assert {len(row) for row in rows} == {header.count("comment: column")}
        assert {row[-1] for row in rows} == {"00000000"}
        days = {(int(row[0]) - START + 18 * 3600 + 18) // 86400 for row in rows}
        assert [f"2022-09-{20 + day}" for day in days] == [date]
        found.setdefault(product + satellite, []).extend(rows)
    return found


def test_the_files_give_back_the_numbers_and_the_rows_of_the_run(folder, files, tmp_path):
    wanted = {"record.signals": ["*/position", "*/velocity", "*/laser_range", "*/accelerometer_*r"]}
    run = cosim.run(folder / "scenario.toml", set=wanted, out=tmp_path, report=False)
    kept = slice(6, 26_000 - 6)
    counts = {"GNI1B": 16, "SCA1B": 9, "ACT1B": 12}
    widths = {name + sat: width for name, width in counts.items() for sat in "CD"} | {"LRI1BY": 16}
    assert {name: len(rows[0]) for name, rows in files.items()} == widths
    for name, rows in files.items():
        times = [int(row[0]) - START for row in rows]
        assert sorted(set(times)) == times
        assert (times[0], times[-1], len(times)) == (6, 25_993, 25_988 - 50 * (name == "SCA1BD"))
    for number, satellite, signs in ((1, "C", [-1, 1, -1]), (2, "D", [1, -1, -1])):
        for port, columns in (("position", (3, 4, 5)), ("velocity", (9, 10, 11))):
            written = numbers(files[f"GNI1B{satellite}"], *columns)
            np.testing.assert_array_equal(written, run.signal(f"orbit{number}/{port}").values[kept])
        for port, columns in (("linear", (2, 3, 4)), ("angular", (5, 6, 7))):
            # The run records means of a second, and the file is filtered, so compare over 1000 s.
            recorded = run.signal(f"sat{number}/accelerometer_{port}").values[kept] * signs
            both = numbers(files[f"ACT1B{satellite}"], *columns), recorded
            means = [x[6000:25_000].reshape(-1, 1000, 3).mean(axis=1) for x in both]
            np.testing.assert_allclose(*means, rtol=0, atol=5e-10)
    ranges, rates, accelerations = numbers(files["LRI1BY"], 1, 2, 3).T
    np.testing.assert_array_equal(ranges, run.signal("sat1/laser_range").values[kept].ravel())
    np.testing.assert_allclose(rates[1:-1], np.gradient(ranges)[1:-1], rtol=0, atol=1e-5)
    np.testing.assert_allclose(accelerations[1:-1], np.diff(ranges, 2), rtol=0, atol=2e-7)


@pytest.mark.parametrize(("own", "partner"), ["CD", "DC"])
def test_x_points_at_the_partner_z_at_the_earth_and_drag_against_the_flight(files, own, partner):
    last = {name: rows[-10_000:] for name, rows in files.items()}
    quaternions = numbers(last[f"SCA1B{own}"], 3, 4, 5, 6)
    places = (numbers(last[f"GNI1B{name}"], 3, 4, 5) for name in (own, partner))
    to_partner, to_earth = directions_of_partner_and_earth(quaternions, *places)
    assert to_partner[:, 0].min() > 0.9999
    assert to_earth[:, 2].min() > 0.999
    turn = Rotation.from_quat(quaternions, scalar_first=True)
    drag = turn.apply(numbers(last[f"ACT1B{own}"], 2, 3, 4))
    velocity = numbers(last[f"GNI1B{own}"], 9, 10, 11)
    assert np.mean(np.sum(drag * velocity, axis=1) / np.linalg.norm(drag, axis=1)) < -0.9 * 7700


def test_the_real_files_have_the_same_frames_times_and_columns(files, reference_data):
    def real(name):
        file = reference_data / "grace" / f"{name[:5]}_2003-09-14_{name[5]}_00.asc"
        return read(file, "END OF HEADER")[1]

    names = {"GNV1BA": "GNI1BC", "SCA1BA": "SCA1BC", "ACC1BA": "ACT1BC", "KBR1BX": "LRI1BY"}
    assert all(len(real(theirs)[0]) == len(files[ours][0]) for theirs, ours in names.items())
    attitudes = {row[0]: row for row in real("SCA1BA")}
    orbits = [[row for row in real(f"GNV1B{name}") if row[0] in attitudes] for name in "AB"]
    seconds = numbers(orbits[0], 0).ravel()
    turns = itrs_from_gcrs(Epoch.parse("2000-01-01T12:00:00", "GPS"), seconds)
    places = (np.einsum("nji,nj->ni", turns, numbers(rows, 3, 4, 5)) for rows in orbits)
    quaternions = numbers([attitudes[row[0]] for row in orbits[0]], 3, 4, 5, 6)
    to_partner, to_earth = directions_of_partner_and_earth(quaternions, *places)
    assert len(seconds) == 5
    assert to_partner[:, 0].min() > 0.9999
    assert to_earth[:, 2].min() > 0.999
