"""The exported GNC unit outside Python, and its binaries for other platforms."""

import os
import shutil
import subprocess

import fmpy
import lief
import numpy as np
import pytest

from fmus.toolchain.compiler import LINUX, WINDOWS, host_target, package_folder, zig_cc
from tests.cosim.studies.export.exports import EXAMPLES, assert_agree, gnc_trace, unpacked

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(host_target() != LINUX, reason="runs x86-64 Linux binaries"),
]
HEADERS = str(package_folder("fmpy") / "c-code")
EVERYWHERE = "--platform=all"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run_c_host(folder, library, target=LINUX, launcher=(), environment=None):
    """Feed gnc1's inputs of the closed loop to the library, and return its outputs."""
    source = str(EXAMPLES / "c_host.c")
    zig_cc(["-target", target.triple, "-O2", "-s", "-I", HEADERS, source, "-o", "host.exe"], folder)
    description = fmpy.read_model_description(unpacked("gnc1", EVERYWHERE))
    spans = []
    for causality in ("input", "output"):
        references = [
            v.valueReference for v in description.modelVariables if v.causality == causality
        ]
        spans += [str(references[0]), str(len(references))]
    np.hstack(list(gnc_trace().inputs.values())).tofile(folder / "in.bin")
    shutil.copy(library, folder / f"gnc1{target.suffix}")
    arguments = [f"./gnc1{target.suffix}", description.guid, "0.1", *spans, "in.bin", "out.bin"]
    done = subprocess.run(
        [*launcher, "./host.exe", *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return np.fromfile(folder / "out.bin").reshape(gnc_trace().outputs.shape)


@needs("valgrind")
def test_a_c_host_runs_the_gnc_clean_under_valgrind(tmp_path):
    library = unpacked("gnc1", EVERYWHERE) / "binaries/linux64/gnc1.so"
    strict = ["--error-exitcode=9", "--leak-check=full", "--errors-for-leak-kinds=all"]
    outputs = run_c_host(tmp_path, library, launcher=["valgrind", *strict])
    np.testing.assert_array_equal(outputs, gnc_trace().outputs)


@needs("wine")
def test_the_windows_binary_gives_the_same_outputs_under_wine(tmp_path):
    library = unpacked("gnc1", EVERYWHERE) / "binaries/win64/gnc1.dll"
    quiet = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}
    environment = {**os.environ, **quiet, "WINEPREFIX": str(tmp_path / "wine")}
    outputs = run_c_host(tmp_path, library, WINDOWS, ["wine"], environment)
    # The C libraries' sines and logarithms differ in their last bit.
    assert_agree(outputs, gnc_trace().outputs)


@pytest.mark.parametrize("compiler", ["zig", pytest.param("gcc", marks=needs("gcc"))])
def test_the_sources_rebuild(compiler, tmp_path):
    folder = unpacked("gnc1", EVERYWHERE)
    (listed,) = fmpy.read_model_description(folder).buildConfigurations[-1].sourceFileSets
    files = [str(folder / "sources" / name) for name in listed.sourceFiles]
    arguments = ["-O1", "-ffp-contract=off", "-shared", "-fPIC", "-I", HEADERS, *files, "-lm"]
    arguments += ["-o", "rebuilt.so"]
    if compiler == "zig":
        zig_cc(["-target", LINUX.triple, *arguments], tmp_path)
    else:
        subprocess.run(["gcc", "-std=c99", *arguments], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(
        run_c_host(tmp_path, tmp_path / "rebuilt.so"), gnc_trace().outputs
    )


@pytest.mark.parametrize("member", ["gnc1", "environment1"])
@pytest.mark.parametrize(("version", "functions"), [(2, 44), (3, 75)])
def test_each_binary_has_its_platforms_format_and_only_fmi_symbols(member, version, functions):
    options = [EVERYWHERE, "--fmi=3"][: version - 1]
    found = {}
    for path in unpacked(member, *options).glob("binaries/*/*"):
        parsed = lief.MachO.parse(path) if path.suffix == ".dylib" else [lief.parse(path)]
        for binary in parsed:
            names = {function.name.lstrip("_") for function in binary.exported_functions}
            names -= {"mh_dylib_header", "dso_handle"}  # The Mach-O linker adds these.
            assert [name[:4] for name in names] == [f"fmi{version}"] * functions, path
            kind = (binary.format.name, binary.abstract.header.architecture.name)
            found.setdefault(path.parent.name, []).append(kind)
    elf, pe, intel, arm = (
        ("ELF", "X86_64"),
        ("PE", "X86_64"),
        ("MACHO", "X86_64"),
        ("MACHO", "ARM64"),
    )
    assert found == (
        {"linux64": [elf], "win64": [pe], "darwin64": [intel, arm], "aarch64-darwin": [intel, arm]}
        if version == 2
        else {
            "x86_64-linux": [elf],
            "x86_64-windows": [pe],
            "x86_64-darwin": [intel],
            "aarch64-darwin": [arm],
        }
    )
