import numpy as np

import cosim


def test_the_fit_is_drawn_over_each_curve_after_its_file_has_gone(tmp_path):
    (tmp_path / "tilt.csv").write_text("f,pitch,yaw\n0.001,4e-6,1e-6\n0.016,5e-7,1e-6\n")
    settings = {"tilt_sensor.noise_curve": tmp_path / "tilt.csv"}
    result = cosim.run("nggm-inline", duration=5, set=settings, out=tmp_path / "run", report=False)
    (tmp_path / "tilt.csv").unlink()

    (chart,) = (chart for chart in result.charts() if chart.name == "noise_curves")
    drawn = {trace["name"]: np.interp(4e-3, trace["x"], trace["y"]) for trace in chart.traces}
    assert list(drawn) == ["curve 1", "flown 1", "curve 2", "flown 2"]
    np.testing.assert_allclose(
        list(drawn.values()), np.array([2**0.5, 2**0.5, 1, 1]) * 1e-6, rtol=0.03
    )
