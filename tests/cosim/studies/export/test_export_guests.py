"""A scenario with users' FMUs, exported and flown in another host."""

import dataclasses
import warnings
import zipfile

import numpy as np
import pytest
from fmpy.ssp.ssd import validate_tree
from lxml import etree

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from cosim.studies.export.ssp import imported_part, system_structure
from cosim.studies.export.standalone import has_twin, native_twins
from tests.cosim.simulation.master.small_fmu import V, described, in_xml, small_fmu, wires

TICKS = 1200


def settings(folder, fmi=2):
    """A filter in mN inside the thrust loop, and a slow observer of what it gives."""
    lag = small_fmu(
        folder / "lag.fmu",
        fmi,
        [
            V("u", "input", unit="mN", shape=(8,)),
            V("y", unit="mN", shape=(8,)),
            V("share", "parameter", 1),
            V("passes", "parameter", 1, "Int32"),
            V("on", "parameter", 0, "Boolean"),
        ],
        step="for (int p = 0; p < $passes; p++) for (int k = 0; k < 8; k++)"
        "(&$y)[k] += $on * $share * ((&$u)[k] - (&$y)[k]);",
    )
    variables = [V("u", "input", unit="g"), V("sum", unit="g")]
    slow = small_fmu(folder / "slow.fmu", 2, variables, step="$sum += $u;")
    return {
        "duration": TICKS / 10,
        "add": [
            {"name": "lag", "file": lag, "parameters": {"share": 0.7, "passes": 2, "on": True}},
            {"name": "slow", "file": slow, "period": 2},
        ],
        "wire": wires(
            "gnc1.thrust_command -> lag.u",
            "lag.y -> sat1.thrust_command",
            "sat1.propellant -> slow.u",
        ),
    }


def test_libcosim_flies_users_fmus_with_their_units_parameters_and_periods(tmp_path):
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
    from libcosimpy.CosimObserver import CosimObserver

    given, out = settings(tmp_path), tmp_path / "out"
    with pytest.warns(cosim.DataWarning, match="slow .* must be stepped every 2 s"):
        cosim.export("nggm-inline", set=given, out=out, standalone=True)
    assert (out / "lag.fmu").read_bytes() == (tmp_path / "lag.fmu").read_bytes()
    with zipfile.ZipFile(out / "system.ssp") as archive:
        root = etree.fromstring(archive.read("SystemStructure.ssd"))
    validate_tree(root, "SystemStructureDescription.xsd")

    system = plan(load_scenario("nggm-inline", given)).system
    twins, _ = native_twins([m for m in system.members if has_twin(m)], TICKS / 10)
    members = tuple(twins[m.name].member if m.name in twins else m for m in system.members)
    probes = [Probe("sat1", "thrust"), Probe("sat1", "residual_acceleration"), Probe("slow", "sum")]
    with open_master(dataclasses.replace(system, members=members), probes) as master:
        ours = {probe: rows.copy() for probe, rows in master.advance(TICKS).items()}

    log_output_level(CosimLogLevel.ERROR)
    execution = CosimExecution.from_ssp_file(str(out / "system.ssp"))
    observer = CosimObserver.create_last_value()
    execution.add_observer(observer)
    for tick in range(20, TICKS, 20):
        assert execution.step(20)
        for probe, rows in ours.items():
            index = execution.slave_index_from_instance_name(probe.member)
            found = execution.slave_variables(index)
            references = [v.reference for v in found if v.name.decode().split("[")[0] == probe.port]
            theirs = observer.last_real_values(index, references)
            np.testing.assert_allclose(theirs, rows[tick], atol=1e-9 * rows.std(), rtol=0)
    assert ours[probes[0]].max() > 2e-4
    assert ours[probes[2]].max() > 1e-3


def test_an_fmi_3_array_cannot_meet_scalars(tmp_path):
    with pytest.raises(cosim.InputError, match=r"array y.*\nFix: give --fmi"):
        cosim.export("nggm-inline", set=settings(tmp_path, fmi=3), out=tmp_path / "out")
    assert not list(tmp_path.glob("out/*"))


def structure_of(added, *wired):
    """Return the validated SSD of some added FMUs alone, and the warnings that it gave."""
    system = plan(load_scenario("goce", {"add": added, "wire": wires(*wired)})).system
    members = system.of_role("added")
    parts_of = [member.name for member in members]
    own = tuple(wire for wire in system.wires if wire.source in parts_of)
    with warnings.catch_warnings(record=True, action="always") as said:
        parts = {member.name: imported_part(member, system) for member in members}
        text = system_structure(
            dataclasses.replace(system, members=members, wires=own), parts, "", 1
        )
    root = etree.fromstring(text)
    validate_tree(root, "SystemStructureDescription.xsd")
    for values in root.iterfind(".//{*}ParameterSet"):
        validate_tree(values, "SystemStructureParameterValues.xsd")
    return root, [str(warning.message) for warning in said]


@pytest.mark.parametrize("fmi", [2, 3])
def test_each_start_value_is_in_the_ssp_or_in_a_warning(tmp_path, fmi):
    exact = {"more": {"initial": "exact"}, "typed": {"start": 0}}
    variables = [V("colour", "parameter", 1, "Enumeration"), V("x", "local", **exact)]
    variables += [V("y", **exact), V("u", "input"), V("table", "parameter", type="String")]
    (table := tmp_path / "table.txt").touch()
    given = {"colour": "blue", "x": 1.5, "y": 2.5, "u": 3.5, "table": str(table)}
    expected = {"colour": ("Enumeration", "blue"), "table": ("String", str(table))}
    expected |= {name: ("Real", str(given[name])) for name in "xyu"}
    if fmi == 3:
        variables += [
            V("n", "structuralParameter", 1, "UInt64"),
            V("big", "parameter", type="Int64"),
        ]
        variables += [V("key", "parameter", type="Binary"), V("k", "parameter", shape=(2,))]
        given |= {"n": 3, "big": 2**40, "key": "c0ffee", "k": [1, 2]}
        expected |= {"n": ("Integer", "3"), "key": ("Binary", "c0ffee")}
    file = described(tmp_path / "a.fmu", fmi, variables)
    root, said = structure_of([{"name": "a", "file": file, "parameters": given}])
    found = {
        parameter.get("name"): (etree.QName(parameter[0]).localname, parameter[0].get("value"))
        for parameter in root.iterfind(".//{*}Parameter")
    }
    assert found == expected
    warned = {name for name in given for text in said if f" {name} " in text.partition(")")[2]}
    assert warned == set(given) - {"u"}
    causalities = {variable.name: variable.causality for variable in variables}
    for connector in root.iterfind(".//{*}Connector"):
        assert connector.get("kind") == causalities[connector.get("name")]


def test_a_wire_between_enumerations_carries_their_values(tmp_path):
    source = described(tmp_path / "a.fmu", 2, [V("y", type="Enumeration")])
    port = V("u", "input", 1, "Enumeration")
    sink = described(tmp_path / "b.fmu", 2, [port], edit=in_xml("green", "amber"))
    added = [{"name": "a", "file": source}, {"name": "b", "file": sink}]
    assert structure_of([added[0]])[0].find(".//{*}Enumeration") is None
    root, said = structure_of(added, "a.y -> b.u")
    assert "a wire at the enumeration y" in said[0]
    mapped = {entry.get("source"): entry.get("target") for entry in root.iterfind(".//{*}MapEntry")}
    assert mapped == {"red": "red", "green": "amber", "blue": "blue"}
    defined = {found.get("name") for found in root.iterfind("{*}Enumerations/*")}
    assert defined == {found.get("name") for found in root.iterfind(".//{*}Connector/*")}
