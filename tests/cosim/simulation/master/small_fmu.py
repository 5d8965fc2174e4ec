"""Small FMUs that share no code with dragfree's own, and behave as other tools' do."""

import dataclasses
import functools
import math
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.sax.saxutils import quoteattr

import fmpy
import numpy as np
import pytest

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.simulation.master.instance import Watch
from cosim.simulation.master.libraries import loadable_folders
from cosim.simulation.master.opening import open_master
from cosim.simulation.master.user_instance import UserInstance
from fmus.toolchain.cache import cached_folder, digest
from fmus.toolchain.compiler import host_target, package_folder, zig_cc

both_versions = pytest.mark.parametrize("fmi", [2, pytest.param(3, marks=pytest.mark.slow)])

SOURCE = Path(__file__).with_name("small_fmu.c").read_text()
HOOKS = ["instantiate", "start", "get", "set", "step", "terminate", "save"]
HOOKS += ["derivatives", "indicators", "event", "completed"]
COLOURS = '<Item name="red" value="1"/><Item name="green" value="2"/><Item name="blue" value="5"/>'


@dataclass
class V:
    """A variable. A shape makes an array in FMI 3, and scalars such as x[1,2] in FMI 2."""

    name: str
    causality: str = "output"
    start: float = 0.0
    type: str = "Float64"
    unit: str = ""
    shape: tuple = ()
    more: dict = field(default_factory=dict)
    typed: dict = field(default_factory=dict)
    """Attributes that FMI 2 has on the type's element."""
    alias: str = ""

    @property
    def size(self):
        return math.prod(8 if isinstance(n, str) else n for n in self.shape)


def small_fmu(path, fmi, variables, *, kind="CoSimulation", ships="binary", **options):
    """Write an FMU. Each hook is C code, in which $name is a variable, or an array's first element.

    In Model Exchange the first `states` variables are the states. The library has none of the
    functions in `lacks`, and `edit` may change the files, by name, before they are packed.
    """
    places, count = {}, 0
    for variable in variables:
        places[variable.name], count = count, count + variable.size
    files = {"modelDescription.xml": _description(fmi, variables, places, kind, options)}
    sources = _sources(fmi, variables, places, "small_fmi" if ships == "source" else "fmi", options)
    if ships == "source":
        files |= {f"sources/{name}": text for name, text in sources.items()}
        files["sources/buildDescription.xml"] = (
            '<fmiBuildDescription fmiVersion="3.0"><BuildConfiguration modelIdentifier="small">'
            '<SourceFileSet><SourceFile name="small.c"/><SourceFile name="rest.c"/></SourceFileSet>'
            "</BuildConfiguration></fmiBuildDescription>"
        )
    elif ships == "binary":
        folder = f"binaries/{fmpy.platform if fmi == 2 else fmpy.platform_tuple}"
        built = _compiled(sources, options.get("bundles"))
        files |= {f"{folder}/{file.name}": file.read_bytes() for file in built.glob("*.so")}
    else:
        files[f"binaries/{ships}/small.dll"] = "MZ"
    options.get("edit", len)(files)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return path


def _compiled(sources, bundled):
    if host_target().suffix != ".so":
        pytest.skip("the small FMUs are built for Linux")

    def fill(folder):
        for name, text in {**sources, "helper.c": bundled or ""}.items():
            (folder / name).write_text(text)
        common, linked = ["-target", host_target().triple, "-O1", "-w", "-shared", "-fPIC"], []
        if bundled:
            zig_cc([*common, "helper.c", "-Wl,-soname,libhelper.so", "-o", "libhelper.so"], folder)
            linked = ["-L.", "-lhelper", "-Wl,-rpath,$ORIGIN"]
        zig_cc([*common, "small.c", "rest.c", *linked, "-o", "small.so"], folder)

    return cached_folder("small", digest(sorted(sources.items()), bundled), fill)


def _call_type(fmi, variable):
    in_fmi2 = {"Float64": "Real", "Int32": "Integer", "Enumeration": "Integer"}
    return (in_fmi2 if fmi == 2 else {"Enumeration": "Int64"}).get(variable.type, variable.type)


def _sources(fmi, variables, places, prefix, options):
    each = [variable for variable in variables for _ in range(variable.size)]
    sizes = "".join(
        f"(r) == {places[v.name]} ? "
        + "*".join(f"v[{places[n]}]" if isinstance(n, str) else str(n) for n in v.shape)
        + " : "
        for v in variables
        if v.shape and fmi == 3
    )
    lines = [
        options.get("declarations", ""),
        f"#define VERSION {fmi}\n#define PREFIX {prefix}\n#define COUNT {len(each)}",
        f"#define STATES {options.get('states', 0)}",
        f"#define INDICATORS {int('indicators' in options)}\n#define SIZE(r) ({sizes}1)",
        f"static const double starts[] = {{{', '.join(str(float(v.start)) for v in each)}}};",
        "static const char *types[] = {" + "".join(f'"{_call_type(fmi, v)}",' for v in each) + "};",
    ]
    lacks = options.get("lacks", ())
    lines += [f"#define {name} Hidden{name}" for name in lacks]
    for hook in HOOKS:
        code = re.sub(r"\$(\w+)", lambda m: f"v[{places[m[1]]}]", options.get(hook, ""))
        lines.append(f"#define ON_{hook.upper()} {' '.join(code.split())}")
    header = (package_folder("fmpy") / f"c-code/fmi{fmi}Functions.h").read_text("utf-8")
    rest = [
        f'__attribute__((weak, visibility("default"))) int {prefix}{fmi}{name}() {{ return 0; }}\n'
        for name in re.findall(r"#define fmi\d(\w+) +fmi\dFullName", header)
        if name not in lacks
    ]
    return {"small.c": SOURCE, "model.h": "\n".join(lines) + "\n", "rest.c": "".join(rest)}


def _attributes(**given):
    return "".join(
        f" {name}={quoteattr(str(value))}" for name, value in given.items() if value != ""
    )


def _variable(fmi, variable, places):
    place, kind = places[variable.name], variable.type
    general = {"causality": variable.causality, **variable.more}
    if "arameter" in variable.causality or kind not in ("Float64", "Float32"):
        general["variability"] = "fixed" if "arameter" in variable.causality else "discrete"
    start = str(bool(variable.start)).lower() if kind == "Boolean" else f"{variable.start:g}"
    typed = {
        "unit": variable.unit,
        "start": "" if variable.causality in ("output", "local") else start,
        "declaredType": "Colour" if kind == "Enumeration" else "",
    } | variable.typed
    if fmi == 3:
        dimensions = "".join(
            f'<Dimension valueReference="{places[n]}"/>'
            if n in places
            else f'<Dimension start="{n}"/>'
            for n in variable.shape
        )
        identity = _attributes(name=variable.name, valueReference=place, **general, **typed)
        alias = f'<Alias name="{variable.alias}"/>' * bool(variable.alias)
        return f"<{kind}{identity}>{dimensions}{alias}</{kind}>"
    names = [variable.name]
    if variable.shape:
        indices = [[]]
        for size in variable.shape:
            indices = [[*first, str(k + 1)] for first in indices for k in range(size)]
        names = [f"{variable.name}[{','.join(index)}]" for index in indices]
    tag = kind if kind == "Enumeration" else _call_type(2, variable)
    return "".join(
        f"<ScalarVariable{_attributes(name=name, valueReference=k, **general)}>"
        f"<{tag}{_attributes(**typed)}/></ScalarVariable>"
        for k, name in (*enumerate(names, place), *[(place, variable.alias)] * bool(variable.alias))
    )


def _description(fmi, variables, places, kind, options):
    state, token = ("FMUstate", "guid") if fmi == 2 else ("FMUState", "instantiationToken")
    guid = digest(variables)  # Some hosts take equal GUIDs for the same FMU.
    interface = {"modelIdentifier": "small", f"canGetAndSet{state}": 1, f"canSerialize{state}": 1}
    interface |= {"needsCompletedIntegratorStep": 1} if fmi == 3 and "completed" in options else {}
    interface |= options.get("interface", {})
    files = '<SourceFiles><File name="small.c"/><File name="rest.c"/></SourceFiles>' * (fmi == 2)
    colour = f'<SimpleType name="Colour"><Enumeration>{COLOURS}</Enumeration></SimpleType>'
    derivatives = '<Unknown index="1"/>' * options.get("states", 0)
    structure = f"<Derivatives>{derivatives}</Derivatives>"
    if fmi == 3:
        colour, structure = f'<EnumerationType name="Colour">{COLOURS}</EnumerationType>', ""
    return (
        f'<fmiModelDescription fmiVersion="{fmi}.0" modelName="small" {token}="{guid}" '
        f'numberOfEventIndicators="{int("indicators" in options)}">'
        f"<{kind}{_attributes(**interface)}>{files * options.get('lists_sources', True)}</{kind}>"
        f"<TypeDefinitions>{colour}{options.get('types', '')}</TypeDefinitions>"
        f"{options.get('xml', '')}"
        f"<ModelVariables>{''.join(_variable(fmi, v, places) for v in variables)}</ModelVariables>"
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def described(path, fmi, variables, **options):
    """An FMU to plan with. Its library is an empty file, so nothing is compiled."""
    folder = fmpy.platform if fmi == 2 else fmpy.platform_tuple
    then = options.pop("edit", len)

    def edit(files):
        del files["binaries/none/small.dll"]
        files[f"binaries/{folder}/small{host_target().suffix}"] = ""
        then(files)

    return small_fmu(path, fmi, variables, ships="none", edit=edit, **options)


def in_xml(old, new):
    def edit(files):
        assert re.search(old, files["modelDescription.xml"])
        files["modelDescription.xml"] = re.sub(old, new, files["modelDescription.xml"])

    return edit


def wires(*pairs):
    return [dict(zip(("from", "to"), pair.split(" -> "), strict=True)) for pair in pairs]


def fitted(file, **table):
    """Return the member that an FMU becomes when it is added."""
    added = {"add": [{"name": "a", "file": file, **table}]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing feeds")
        return plan(load_scenario("goce", added)).system.members[-1]


def alone(member, outputs, inputs, period_s=0.1, **settings):
    """Step a member in this process, with `inputs` for `u`, and return a row for each period."""
    given = {**member.user_fmu.settings, **{name: [value] for name, value in settings.items()}}
    fmu = dataclasses.replace(member.user_fmu, settings=given)
    member = dataclasses.replace(member, period_s=period_s, user_fmu=fmu)
    instance = UserInstance(member, Watch(), 0, None)
    instance.load(loadable_folders([member], None)["a"])
    try:
        instance.enter_initialization()
        instance.exit_initialization()
        rows = []
        for count, value in enumerate(inputs):
            if "u" in fmu.bindings:
                instance.write({"u": value})
            instance.step(count * period_s)
            rows.append(instance.read(*outputs))
    finally:
        instance.close()
    return np.array(rows)


@functools.cache
def _warm_up():
    """Load here what the environment needs, so that each forked flight need not."""
    with open_master(plan(load_scenario("goce")).system, []):
        pass


def fly(out, added, *wired, duration=2, master="compiled", resume=False, **settings):
    """Fly GOCE with more FMUs, each a file or a table, by name."""
    _warm_up()
    tables = [
        {"name": name, **(given if isinstance(given, dict) else {"file": given})}
        for name, given in added.items()
    ]
    settings |= {"record.step": 0.1, "add": tables, "wire": wires(*wired)}
    options = {"duration": duration, "master": master, "resume": resume, "report": False}
    return cosim.run("goce", set=settings, out=out, **options)
