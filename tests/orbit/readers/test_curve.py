"""Curves mean the same in every form in which programs and analysers save them."""

import numpy as np
import pytest

from cosim.scenario.units import read_density
from orbit.errors import InputError
from orbit.readers.curve import Curve, read_curves


@pytest.fixture
def read(tmp_path):
    def read(text, unit="N/sqrt(Hz)"):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return read_curves(tmp_path / "t.csv", lambda stated: read_density(f"1 {stated}", unit))

    return read


def test_a_curve_is_straight_on_log_axes_and_level_beyond_its_ends():
    curve = Curve((1e-3, 1e-1, 1.0), (1e-6, 1e-10, 1e-10))
    np.testing.assert_allclose(curve([0, 1e-2, 0.5, 9]), [1e-6, 1e-8, 1e-10, 1e-10], rtol=1e-12)


SI, SCALED = "0.001,4e-8\n0.1,2e-8\n", "1,40\n100,20\n"
TURNS = f"{2e-3 * np.pi},40\n{0.2 * np.pi},20\n"


@pytest.mark.parametrize(
    "text",
    [
        SI,
        "Noise of unit 2\n\n0,001;4E-08\n0,1;2E-08\n",
        "asd,frequency\n4e-8,0.001\n2e-8,0.1\n",
        "f [mHz],noise (nN/sqrt(Hz)),source\n1,40,bench\n100,20,bench\n",
        ",frequency_hz,asd\n0,0.001,4e-8\n1,0.1,2e-8\n",
        "index,f,asd,phase (deg),coherence\n0,0.001,4e-8,3,1\n1,0.1,2e-8,-4,1\n",
        "% made by a script\n1.0e-03   4.0e-08\n1.0e-01   2.0e-08\n",
        "# from 1 mHz up; the floor is 20 nN/sqrt(Hz)\n" + SI,
        "# noise in N/sqrt(Hz)\nf,noise\n" + SI,
        "Points,2\n" + SI,
        "From the bench log, power on\nf,F\n" + SI,
        "f,noise_per_rtHz\n" + SI,
        "f,asd\n0,0\n" + SI,
        "f,asd\n0,NaN\n" + SI,
        "f,asd\n0.1,2e-8\n0.1,2e-8\n0.001,4e-8\n0,1\n",
        "f,asd\n1 mHz,4e-8\n0.1 Hz,2e-8\n",
        "Center Freq;1;kHz\nx-Unit;Hz;\ny-Unit;nN/sqrt(Hz);\nValues;2;\n.001;40;\n.1;20;\n",
        "omega (rad/s),noise (nN/sqrt(Hz))\n" + TURNS,
        "f_rad_s,noise (nN/sqrt(Hz))\n" + TURNS,
        *(
            f"{top}\n{SCALED}"
            for top in (
                "frequency,noise\nmHz,nN/sqrt(Hz)",
                "frequency,noise\n[mHz],[nN/sqrt(Hz)]",
                "abscissa,noise\n(mHz),(nN/sqrt(Hz))",
                "frequency (mHz),noise (nN/sqrt(Hz))\n-,-",
                "x (mHz),y (nN/sqrt(Hz))\n-,-",
                "mHz,nN/rtHz",
                "% Moku Spectrum Analyzer\n% Frequency (mHz), Input 1 (nN/√Hz)",
                "FREQUENCY (MHZ),NOISE (NN/SQRT(HZ))",
                "frequency (mhz),noise (nn/sqrt(hz))",
                "f / mHz,ASD / nN/Hz^0.5",
                "f in mHz,ASD in nN Hz^-1/2",
                "f_mHz,asd_nN_per_rtHz",
                "Frequency_mHz_,noise_nN_sqrt_Hz__",
                "f (mHz),PSD (nNrms/rootHz)",
                "f (mHz),noise [nN]/sqrt(Hz)",
            )
        ),
        *(
            f"f (mHz),PSD {unit}\n1,1600\n100,400\n"
            for unit in ("(nN^2/Hz)", "[nN²/Hz]", "((nN)^2/Hz)", "(nN2 Hz-1)", "nN^2/Hz")
        ),
    ],
)
def test_a_curve_reads_the_same_however_it_was_saved(read, text):
    (curve,) = read(text)
    expected = [[1e-3, 0.1], [4e-8, 2e-8]]
    np.testing.assert_allclose([curve.frequencies, curve.values], expected, 1e-14)


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("MM/S2/SQRT(HZ)", 4e-3),
        ("m^2/s^4/Hz", 2),
        ("(um/s2)^2/Hz", 2e-6),
        ("ug/rtHz", 4 * 9.80665e-6),
        ("NM/S2/RTHZ", 4e-9),
    ],
)
def test_an_acceleration_keeps_its_dimension(read, unit, expected):
    (curve,) = read(f"f,a [{unit}]\n1,4\n2,4\n", "1")
    assert curve.values[0] == pytest.approx(expected, rel=1e-12)
    assert read_density(f"{expected} {curve.unit}", "m/s2/sqrt(Hz)") > 0
    with pytest.raises(InputError, match="cannot be converted"):
        read_density(f"1 {curve.unit}", "rad/sqrt(Hz)")


def test_axes_go_by_their_names_and_each_may_have_its_frequencies(read):
    assert [c.values[0] for c in read("f,z,x,y\n1,3,1,2\n2,3,1,2\n")] == [1, 2, 3]
    first, second = read("f1,a,f2,b\n1,5,3,6\n2,5,4,6\n")
    assert (first, second) == (Curve((1, 2), (5, 5)), Curve((3, 4), (6, 6)))


def test_two_rows_at_one_frequency_are_a_step(read):
    (curve,) = read("f,bound\n1,5\n2,5\n2,1\n3,1\n")
    np.testing.assert_allclose(curve([1.999, 2.001]), [5, 1], 1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,v\n0.1,1\n0.01,1\n1,1\n", r"t.csv:3: f is '0.01', which is out of order"),
        ("f,v\n-0.1,1\n0.1,1\n", r"t.csv:2: f is '-0.1', which is below zero"),
        ("f,v\n0.1,1\n0.2,0\n", r"t.csv:3: v is '0', which is not above zero"),
        ("f,v\n0.1,1\n0.2,nan\n", r"t.csv:3: v is 'nan', which is not a number"),
        ("0.01,oops\n0.1,1\n0.2,1\n", r"t.csv:1: column 2 is 'oops'"),
        ("f,v\n#DIV/0!,1\n0.1,1\n0.2,1\n", r"t.csv:2: f is '#DIV/0!'"),
        ("f,v\n0.1,1\n#N/A,1\n0.2,1\n", r"t.csv:3: f is '#N/A'"),
        ("f,v\n0.1,1\n", r"has 1 rows"),
        ("f,v\n1,1\n1,2\n1,3\n2,1\n", r"more than two values at one"),
        *(
            (f"f,{name}\n{SI}", rf"t.csv:1: .*'{name}'.* no amplitude density")
            for name in (
                "psd",
                "noisePSD",
                "noise²",
                "S_a",
                "Pxx",
                "PowerSpectrum",
                "noise_uN",
                "level_dBV",
                "log10",
            )
        ),
        *(
            (f"{name},v\n{SI}", rf"t.csv:1: .*column '{name}'")
            for name in (
                "omega",
                "w",
                "angular frequency",
                "2 pi f",
                "period_s",
                "tau",
                "log f",
                "f_MHz",
            )
        ),
        ("f (rad/s),v\n" + SI, r"column 'f \(rad/s\)', the values may not be a density"),
        ("f (MHz),v\n" + SI, r"column 'f \(MHz\)' is in 'MHz'"),
        ("f,v (dBV)\n" + SI, r"column 'v \(dBV\)' has a unit"),
        ("f,v (dB/Hz)\n" + SI, r"column 'v \(dB/Hz\)' has a unit"),
        ("f,v (N/Hz)\n" + SI, r"column 'v \(N/Hz\)' has a unit"),
        ("f,v (urad/sqrt(Hz))\n" + SI, r"cannot be converted"),
        ("f,two-sided PSD (N2/Hz)\n" + SI, r"one-sided"),
        ("Power spectral density\nf,v\n" + SI, r"or a line above it"),
        ("Noise in uN/sqrt(Hz)\nf,v\n" + SI, r"'v' has no unit, but .* 'uN/sqrt\(Hz\)'"),
        ("Frequencies are in mHz\nf,v\n" + SI, r"'f' may not be .* speak of mHz"),
        ("x-Unit;Hz;\ny-Unit;dBm;\nValues;2;\n1;40;\n2;20;\n", r"has a unit, .*dBm"),
    ],
)
def test_a_curve_that_could_be_misread_is_refused_by_its_column(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
