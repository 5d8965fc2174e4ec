"""Write a Modelica model of a hosted export around `Body.mo`, and a script that simulates it.

dragfree export goce --out hosted --hosted --set duration=10min
python wire_hosted.py hosted 30
omc hosted_loop.mos
"""

import re
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import fmpy

STARTS = [f"start_{name}" for name in ("position", "velocity", "attitude", "rate")]
STARTS += ["true_mass", "true_inertia"]
folder, seconds = Path(sys.argv[1]), float(sys.argv[2])
system = ElementTree.fromstring(zipfile.ZipFile(folder / "system.ssp").read("SystemStructure.ssd"))
names = [component.get("name") for component in system.iterfind(".//{*}Component")]
sources = {
    (wire.get("endElement"), wire.get("endConnector")): wire.attrib
    for wire in system.iterfind(".//{*}Connection")
}
hardware = [name for name in names if name.startswith("hardware")]


def wrapped(component, variable):
    """Spell a variable as OpenModelica's wrapper of an FMU does."""
    return component + "." + re.sub(r"\W", "_", variable)


def body_of(name):
    """Declare a satellite's body, with the start and the mass that its hardware FMU states."""
    path = folder / f"{name}.fmu"
    variables = [v.name for v in fmpy.read_model_description(path).modelVariables]
    wanted = {start: [v for v in variables if v.split("[")[0] == start] for start in STARTS}
    row = fmpy.simulate_fmu(path, stop_time=0.02, output=variables)[0]
    values = {start: ", ".join(str(row[v]) for v in found) for start, found in wanted.items()}
    given = (f"{k} = {{{text}}}" if "," in text else f"{k} = {text}" for k, text in values.items())
    return f"Body {name}_body({', '.join(given)});"


equations, handed = [], []
for name in names:
    for variable in fmpy.read_model_description(folder / f"{name}.fmu").modelVariables:
        port = wrapped(name, variable.name)
        if name in hardware and variable.name.startswith(("force[", "torque[")):
            equations.append(f"{name}_body.{variable.name} = {port};")
        elif variable.causality != "input":
            continue
        elif wire := sources.get((name, variable.name)):
            # The wrapper makes outputs depend on inputs, so a direct wire is an algebraic loop.
            source = wrapped(wire["startElement"], wire["startConnector"])
            handed.append((port, source, variable.start))
        elif variable.name.startswith("true_"):
            equations.append(f"{port} = {name}_body.{variable.name};")
        elif variable.name.startswith("partner_true_"):
            partner = hardware[hardware.index(name) - 1]
            equations.append(f"{port} = {partner}_body.{variable.name.removeprefix('partner_')};")
        else:
            equations.append(f"{port} = {variable.start};")

lines = [
    "model HostedLoop",
    *(f"{name}_me_FMU {name};" for name in names),
    *map(body_of, hardware),
    f"Real wire[{len(handed)}](start = {{{', '.join(h[2] for h in handed)}}}, each fixed = true);",
    "equation",
    *equations,
    *(f"{port} = wire[{k}];" for k, (port, _, _) in enumerate(handed, 1)),
    "when sample(0.01, 0.02) then",
    *(f"wire[{k}] = pre({source});" for k, (_, source, _) in enumerate(handed, 1)),
    "end when;",
    "end HostedLoop;",
]
Path("HostedLoop.mo").write_text("\n".join(lines) + "\n")
shown = "hardware..(force|residual|attitude).*"
steps = [
    # Where the Modelica Standard Library is installed, loadModel(Modelica) does as well.
    'loadString("package Modelica package Blocks package Interfaces connector RealInput = input '
    'Real; connector RealOutput = output Real; end Interfaces; end Blocks; end Modelica;")',
    # Each FMU must be unpacked in a folder of its own, given by its whole path.
    *(f'mkdir("{name}")' for name in names),
    *(f'importFMU("{folder.as_posix()}/{name}.fmu", cd() + "/{name}")' for name in names),
    *(f'loadFile("{name}/{name}_me_FMU.mo")' for name in names),
    'loadFile("Body.mo")',
    'loadFile("HostedLoop.mo")',
    # There is an event every 0.01 s, after which an implicit solver would have to start again.
    f'simulate(HostedLoop, stopTime = {seconds}, variableFilter = "{shown}",'
    f' numberOfIntervals = {round(seconds * 100)}, method = "euler", simflags = "-noEventEmit")',
]
Path("hosted_loop.mos").write_text("".join(f"{step}; getErrorString();\n" for step in steps))
