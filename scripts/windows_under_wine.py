"""Set up Windows CPython under wine for a user called Müller, and bridge the gaps of wine 8."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fmus.toolchain.compiler import WINDOWS, package_folder, zig_cc

ROOT = Path(__file__).resolve().parents[1]
USER, PYTHON = "Müller", "3.12"

# Python imports this as it starts. Wine 8 lacks CopyFile2 and cannot start zig.exe.
_SITECUSTOMIZE = r"""
import _winapi, json, os, pathlib, subprocess, time, uuid

del _winapi.CopyFile2
_run = subprocess.run

def run(command, **options):
    if not str(command[0]).endswith("zig.exe"):
        return _run(command, **options)
    job = pathlib.Path(r"C:\compiling", uuid.uuid4().hex)
    job.write_text(json.dumps([*map(str, [options["cwd"], *command[1:]])]))
    job.rename(job.with_suffix(".asked"))
    while not job.with_suffix(".done").exists():
        time.sleep(0.05)
    status, errors = json.loads(job.with_suffix(".done").read_text())
    return subprocess.CompletedProcess(command, status, "", errors)

subprocess.run = run
"""
# Every package that is written in Rust needs this function, through Rust's standard library.
_BCRYPT_PRIMITIVES = """
#include <stddef.h>
unsigned char SystemFunction036(void *data, unsigned long size);
__declspec(dllexport) int ProcessPrng(void *data, size_t size) {
    return SystemFunction036(data, size);
}
"""


class Windows:
    """A wine prefix in a folder. What an earlier call has installed there is used again."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._drive = folder, folder / "wine" / "drive_c"
        self.home = self._drive / "users" / USER
        self._base = self.home / "AppData" / "Local" / "Programs" / "Python"
        self._venv = self.home / "mon projet" / ".venv"
        self._variables = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "USER": USER,
            "LC_ALL": "C.UTF-8",
            "WINEPREFIX": str(folder / "wine"),
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase,vcruntime140,vcruntime140_1,msvcp140=n,b",
        }

    def start(self, program: str, *arguments: str, cwd: Path) -> subprocess.Popen[str]:
        """Start a program of the virtual environment. Python needs pipes as streams here."""
        return self._start(
            [self._named(self._venv / "Scripts" / f"{program}.exe"), *arguments], cwd
        )

    def run(self, program: str, *arguments: str, cwd: Path) -> str:
        """Run a program and return its output, or exit with that if it fails."""
        return _finish(self.start(program, *arguments, cwd=cwd))

    def switch_off(self) -> None:
        """Kill every process of this prefix."""
        subprocess.run(["wineserver", "--kill"], env=self._variables)
        subprocess.run(["wineserver", "--wait"], env=self._variables)

    def install(self) -> None:
        """Install Python, the dependencies, and a wheel of the checkout as it is now."""
        if not self._venv.is_dir():
            self._install_python()
        if not (self._folder / "installed").exists():
            self._install_dependencies()
            (self._folder / "installed").touch()
        shutil.rmtree(wheels := self.home / "Downloads" / "wheels", ignore_errors=True)
        _pip("wheel", "--no-deps", "--wheel-dir", wheels, ROOT)
        options = ["--no-index", "--no-deps", "--no-compile", "--force-reinstall"]
        self.run("pip", "install", *options, next(wheels.glob("*.whl")).name, cwd=wheels)

    def _install_python(self) -> None:
        conda = self._folder / "winpy"
        if not conda.is_dir():
            create = ["micromamba", "create", "--yes", "--quiet", "--platform=win-64", "-p", conda]
            subprocess.run([*create, "--channel=conda-forge", f"python={PYTHON}"], check=True)
        _finish(self._start(["wineboot", "--init"], self._folder))
        _finish(self._start(["winecfg", "-v", "win10"], self._folder))
        shutil.copytree(conda, self._base, dirs_exist_ok=True)
        (self._base / "DLLs" / "_wmi.pyd").unlink()
        (self._base / "Lib" / "sitecustomize.py").write_text(_SITECUSTOMIZE, "utf-8")
        (self._folder / "bcrypt.c").write_text(_BCRYPT_PRIMITIVES, "utf-8")
        library = self._drive / "windows" / "system32" / "bcryptprimitives.dll"
        arguments = ["-target", WINDOWS.triple, "-O2", "-s", "-shared", "bcrypt.c", "-ladvapi32"]
        zig_cc([*arguments, "-o", str(library)], self._folder)
        python = self._named(self._base / "python.exe")
        _finish(self._start([python, "-m", "venv", self._named(self._venv)], self.home))

    def _install_dependencies(self) -> None:
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        site = self._venv / "Lib" / "site-packages"
        # pip reads environment markers as Linux would, and so misses these.
        on_windows = ["colorama", "tzdata"]
        target = ["--platform=win_amd64", f"--python-version={PYTHON}", "--only-binary=:all:"]
        options = ["--no-compile", "--upgrade", "--target", site]
        _pip("install", *target, *options, *project["dependencies"], *on_windows)
        # Dask's clock for Windows waits for a tick that wine does not give.
        metrics = site / "distributed" / "metrics.py"
        metrics.write_text(metrics.read_text("utf-8").replace("if WINDOWS", "if False"), "utf-8")

    @contextlib.contextmanager
    def switched_on(self) -> Iterator[None]:
        """Install, and within this answer each call of zig.exe with the Linux zig."""
        stop = threading.Event()
        with ThreadPoolExecutor() as pool:
            try:
                self.install()
                (spool := self._drive / "compiling").mkdir(exist_ok=True)
                pool.submit(self._serve, spool, stop, pool)
                yield
            finally:
                stop.set()
                self.switch_off()

    def _serve(self, spool: Path, stop: threading.Event, pool: ThreadPoolExecutor) -> None:
        while not stop.wait(0.05):
            for asked in spool.glob("*.asked"):
                pool.submit(self._compile, asked.rename(asked.with_suffix(".taken")))

    def _compile(self, job: Path) -> None:
        try:
            folder, *arguments = map(self._on_linux, json.loads(job.read_text("ascii")))
            done = subprocess.run(
                [package_folder("ziglang") / "zig", *arguments],
                cwd=folder,
                env={"ZIG_GLOBAL_CACHE_DIR": str(self._folder / "zig"), **os.environ},
                capture_output=True,
                text=True,
            )
            answer = done.returncode, done.stderr
        except OSError as error:
            answer = 1, str(error)
        job.write_text(json.dumps(answer), "ascii")
        job.rename(job.with_suffix(".done"))

    def _on_linux(self, argument: str) -> str:
        found = re.fullmatch(r"(-I)?[Cc]:(\\.*)", argument)
        if not found:
            return argument
        return f"{found[1] or ''}{self._drive}" + found[2].replace("\\", "/")

    def _named(self, path: Path) -> str:
        return "\\".join(["C:", *path.relative_to(self._drive).parts])

    def _start(self, command: list[str], cwd: Path) -> subprocess.Popen[str]:
        return subprocess.Popen(
            ["wine", *command],
            cwd=cwd,
            env=self._variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="cp1252",
            errors="replace",
        )


def _finish(process: subprocess.Popen[str]) -> str:
    output, _ = process.communicate()
    if process.returncode:
        sys.exit(f"{output}\n{process.args} exited with {process.returncode}.")
    return output


def _pip(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments], check=True)
