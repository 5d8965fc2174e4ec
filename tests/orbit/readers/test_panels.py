import numpy as np
import pytest

from orbit.errors import InputError
from orbit.readers.panels import read_panels

HEAD = "area_m2,normal_x,normal_y,normal_z"


def read(tmp_path, text):
    (tmp_path / "shape.csv").write_text(text, "utf-8")
    return read_panels(tmp_path / "shape.csv")


def test_the_grace_fo_model_is_read_and_closed(reference_data):
    shape = read_panels(reference_data / "flown" / "gracefo_macro_model.csv")
    assert shape.centre is None
    assert (shape.area[6], *shape.visible[6], *shape.infrared[6]) == (
        6.071112,
        0.68,
        0.2,
        0.19,
        0.06,
    )
    assert np.abs(shape.area @ shape.normal).max() < 0.03 * shape.area.max()


def test_normals_are_scaled_and_a_panel_without_coefficients_is_black(tmp_path):
    shape = read(tmp_path, f"{HEAD},z_m,y_m,x_m,note\n2,0,3,-4,0.3,0.2,0.1,door\n")
    np.testing.assert_allclose(shape.normal, [[0, 0.6, -0.8]], rtol=1e-15)
    assert shape.centre.tolist() == [[0.1, 0.2, 0.3]]
    assert not shape.visible.any() and not shape.infrared.any()


@pytest.mark.parametrize(
    "text",
    [
        f"{HEAD},centre_x,centre_y,centre_z,specular_vis,diffuse_vis\n2,0,0,1,1.5,0,-0.2,0.4,0.25",
        f"{HEAD},x_m,y_m,z_m,specular_vis,diffuse_vis\nm2,,,,m,m,m,1,1\n2,0,0,1,1.5,0,-0.2,0.4,0.25",
        "Area (cm²),nx,ny,nz,X [mm],Y [mm],Z [mm],Specular (vis),Solar diffuse\n"
        "2e4,0,0,1,1500,0,-200,0.4,0.25",
        "AREA;N_1;N_2;N_3;CX;CY;CZ;SPEC_VIS;DIFF_VIS\nM2;-;-;-;CM;CM;CM;%;%\n"
        "2;0;0;1;150;0;-20;40;25",
        "id,Area_m2_,NormalX,NormalY,NormalZ,x_mm,y_mm,z_mm,specular_vis,diffuse_vis,mass_kg\n"
        "7,2 m2,0,0,1,1.5 m,0,-200,40%,25 %,3",
    ],
)
def test_other_headings_and_units_are_read_as_meant(tmp_path, text):
    area, normal, centre, visible, _ = read(tmp_path, text)
    found = np.column_stack([area, normal, centre, visible])
    np.testing.assert_allclose(found, [[2, 0, 0, 1, 1.5, 0, -0.2, 0.4, 0.25]], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{HEAD}\n1,1,0,0\n1,0,0,0\n", r"shape.csv:3: the normal has zero length"),
        (f"name,{HEAD}\na,1,1,0,0\nTotal,1,1,0,0\n", r"shape.csv:3: this row is a sum"),
        (f"{HEAD}\n-1,1,0,0\n", r"shape.csv:2: area_m2 .* not above zero"),
        ("area_m2,normal_x,normal_y\n1,1,0\n", r"shape.csv:1: .* no column normal_z"),
        (f"{HEAD},x_m,y_m\n1,1,0,0,1,1\n", r"no column z_m"),
        (f"{HEAD},x (rad),y,z\n1,1,0,0,9,9,9\n", r"unit of the column 'x \(rad\)' is not known"),
        (f"{HEAD}\ncm2,-,-,-\n1,1,0,0\n", r"'area_m2 \(cm2\)' .* differs from that in its name"),
        (f"Lengths in cm\n{HEAD},x,y,z\n1,1,0,0,9,9,9\n", r"'x' has no unit, .* speaks of cm"),
        (f"{HEAD},dx\n1,1,0,0,1\n", r"'dx' would be ignored"),
        (f"{HEAD},s_vis\n1,1,0,0,1\n", r"'s_vis' would be ignored"),
        (f"{HEAD},offset_x\n1,1,0,0,1\n", r"'offset_x' would be ignored, .* no column x_m"),
        (f"{HEAD},specular\n1,1,0,0,0.4\n", r"'specular' .* specular_vis or specular_ir"),
        (f"{HEAD},difuse_vis\n1,1,0,0,0.4\n", r"'difuse_vis' would be ignored, .* diffuse_vis"),
        (f"{HEAD},reflectivity\n1,1,0,0,0.4\n", r"'reflectivity' would be ignored"),
        (f"{HEAD},emissivity_ir\n1,1,0,0,0.4\n", r"'emissivity_ir' .* specular_ir or diffuse_ir"),
        (f"{HEAD},x_m,y_m,z_m\n1,1,0,0,1500,0,0\n", r"shape.csv:2: x_m .* too far out"),
        (f"{HEAD},specular_vis\n1,1,0,0,40\n", r"shape.csv:2: specular_vis .* not from 0 to 1"),
        (f"{HEAD},specular_ir,diffuse_ir\n1,1,0,0,0.7,0.4\n", r"shape.csv:2: .* over 1"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_a_fix(tmp_path, text, said):
    with pytest.raises(InputError, match=said + r"(?s:.*)Fix: "):
        read(tmp_path, text)
