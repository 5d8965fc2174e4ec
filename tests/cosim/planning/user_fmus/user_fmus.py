"""Exported members of the built-in scenario, and edited copies that stand for other people's."""

import functools
import io
import zipfile

import numpy as np
from lxml import etree

from cosim.planning.planner import load_scenario, plan
from cosim.studies.export.api import zip_folder
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint
from fmus.toolchain.compiler import host_target


@functools.cache
def exported(name="gnc1", build="native", fmi=2):
    """One member's FMU, built as `dragfree export nggm-inline` builds it."""
    member = next(m for m in plan(load_scenario("nggm-inline")).system.members if m.name == name)
    starts = {"period": member.period_s, **member.parameters}
    blueprint = Blueprint(member.model, name, build, (host_target(),), fmi, starts)
    return zip_folder(build_blueprint(blueprint))


def saved(path, data):
    path.write_bytes(data)
    return path


def repacked(data, change):
    """An archive after `change` has edited the dictionary of its files."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    change(files)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def redescribed(data, change):
    """An FMU after `change` has edited the root element of its model description."""

    def edit(files):
        root = etree.fromstring(files["modelDescription.xml"])
        change(root)
        files["modelDescription.xml"] = etree.tostring(root)

    return repacked(data, edit)


def variables(root, port):
    return [v for v in root.find("ModelVariables") if v.get("name").split("[")[0] == port]


def largest_difference(result, reference):
    """The largest difference in any element of any signal, over that element's RMS."""
    assert set(result.signals) >= set(reference.signals)
    worst = 0.0
    for name in reference.signals:
        ours, theirs = result[name].values, reference[name].values
        rms = np.sqrt(np.mean(theirs**2, axis=0))
        worst = max(worst, np.max(np.abs(ours - theirs) / np.where(rms > 0, rms, 1e-300)))
    return worst
