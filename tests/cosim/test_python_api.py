"""The product from Python: the manual's page, and conversions that keep values and units."""

from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.cosim import toy_mission
from tests.manual import Excerpt

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def toy(monkeypatch):
    Path("toy.toml").write_text(toy_mission.install(monkeypatch))
    return cosim.run("toy.toml", report=False)


def test_signals_convert_with_their_units(toy):
    frame, dataset = toy.to_pandas(), toy.to_xarray()
    assert frame.loc[7.0, ["sat1/position[1]", "sat1/position[2]"]].tolist() == pytest.approx(
        [7, -7]
    )
    assert dataset["sat1.position"].sel(time=7, element_2=2) == pytest.approx(-7)
    assert [frame.attrs["units"][n] for n in ("time", "sat1/position[2]")] == ["s", "m"]
    units = {name: array.attrs.get("units") for name, array in dataset.variables.items()}
    assert (units["time"], units["sat1.ramp"], units["sat1.position"]) == ("s", "s", "m")
    assert "units" not in dataset.attrs
    dataset.to_netcdf("signals.nc", engine="scipy")

    spectrum = toy.spectrum("sat1/residual_acceleration")
    np.testing.assert_array_equal(spectrum.to_xarray().sel(element=3), spectrum.asd[:, 2])
    assert set(spectrum.to_pandas().attrs["units"].values()) == {"Hz", "m/s2/sqrt(Hz)"}


def test_verdicts_and_figures_convert(toy):
    verdicts, peak = toy.verdicts.to_pandas(), toy.verdicts["peak"]
    expected = [peak.value, peak.margin, "m/s2"]
    assert verdicts.loc["peak", ["value", "margin", "unit"]].tolist() == expected
    assert toy.verdicts.to_xarray()["bound"].sel(name="rms") == 3 * toy_mission.DENSITY
    assert toy.figures.to_pandas().loc["area", "value"] == toy.figures["area"].value


def test_export_and_report_return_their_files(toy):
    assert cosim.report(toy.folder) == toy.folder / "report.html"
    exported = cosim.export("toy.toml", out="fmus", fmi=3)
    assert {*Path("fmus").iterdir()} == {exported.fmus["sat1"], exported.ssp}
    assert cosim.load("fmus") == exported
    with pytest.raises(cosim.InputError, match="has no report"):
        cosim.report("fmus")


def test_every_public_name_can_be_had():
    assert {"run", "load", "Result", "InputError"} < set(dir(cosim))
    assert all(getattr(cosim, name).__name__ == name for name in cosim.__all__)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cosim.export("nggm-inline", out="x", fmi=1), 'no fmi "1"'),
        (lambda: cosim.campaign("nggm-inline", runs=0), "runs is 0"),
        (lambda: cosim.campaign("nggm-inline", runs=1, workers="2"), "workers is '2'"),
        (lambda: cosim.campaign("nggm-inline", runs=1, resume=True), "no folder to resume"),
        (lambda: cosim.sweep("nggm-inline", vary="seed=1,2"), "give a dict"),
        (lambda: cosim.sweep("nggm-inline", vary={"seed": 3}), "not a list of values"),
        (lambda: cosim.sweep("nggm-inline", vary={"seed": range(10**9)}), "over 10,000"),
        (lambda: cosim.load("."), "has no results"),
        (lambda: cosim.Sweep("."), "has no sweep.json"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(cosim.InputError, match=message):
        call()
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_page_s_examples_run():
    assert not Excerpt("results", "pandas and xarray").run_python()["thrust"].empty
    spread = Excerpt("campaigns", "From Python").run_python()["spread"]
    assert spread.to_pandas().attrs["units"]["sat1.propellant"] == "kg"
    assert spread.to_xarray()["seed"].values.tolist() == [run.seed for run in spread.runs]
    assert "0 of 2 runs pass" in spread._repr_html_()


@pytest.mark.slow
def test_the_notebook_goes_from_a_failing_design_to_one_that_passes(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "examples/design.ipynb", as_version=4)
    check = "print(before.verdict, after.verdict, *(run.verdict for run in noisier.runs))"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert outputs[-1].text == "fail pass pass fail\n"
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert kinds.count("text/html") >= 6 and kinds.count("application/vnd.plotly.v1+json") == 2
