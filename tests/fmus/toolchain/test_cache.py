"""The build cache heals itself, and keeps to its limit without taking what is in use."""

import ctypes
import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from fmus.onboard.unloading import unloading_component
from fmus.toolchain import build, cache, recipes
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.cache import cache_root, cached_folder, digest, tool_folder, trim
from fmus.toolchain.compiler import compile_library, tuned_target
from orbit.errors import InputError

CONTENT = {"index": b"a name", "binaries/library": bytes(range(256)) * 4}
USER = """
import errno, os, platform, sys
def no_locks(*_):
    raise OSError(getattr(errno, LOCKS), LOCKS)
if LOCKS := os.environ.get("LOCKS"):
    import fcntl
    # Locks that are local to another node succeed there, and show nowhere else.
    fcntl.flock = (lambda *_: None) if LOCKS == "local" else no_locks
if LOCKS == "local":
    platform.node = lambda: "another node"
from fmus.toolchain.cache import cached_folder, digest
for name in sys.argv[1:]:
    def fill(folder):
        (folder / "file").write_bytes(bytes(400_000))
        if name == "unfinished":
            print(flush=True), input()
    cached_folder("kind", digest(name), fill)
print(flush=True), sys.stdin.read()
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    with tool_folder("zig") as runtime:  # The C runtime takes long to build.
        monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(runtime))
    monkeypatch.setenv("DRAGFREE_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("DRAGFREE_CACHE_MB", raising=False)
    return cache_root()


def fill(folder):
    for name, data in CONTENT.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)


def never(_):
    raise AssertionError("the entry was read or built again")


def blank(path):
    stat = path.stat()
    path.write_bytes(bytes(stat.st_size))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns + 10**9))


def user(*names, locks=""):
    """Start a process that uses these entries until its input is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    env = os.environ | {"LOCKS": locks}
    process = subprocess.Popen([sys.executable, "-c", USER, *names], env=env, **pipes)
    process.stdout.readline()
    return process


def present(root, names):
    return "".join(name for name in names if (root / "kind" / digest(name)).is_dir())


@pytest.mark.parametrize("victim", ["key/index", "key/binaries/library", "key.seal"])
@pytest.mark.parametrize(
    "damage", [lambda p: os.truncate(p, 3), lambda p: os.truncate(p, 0), blank, Path.unlink]
)
def test_a_damaged_entry_is_mended_and_its_sound_files_stay(root, victim, damage):
    folder = cached_folder("kind", "key", fill)
    sound = {n: (folder / n).stat().st_ino for n in CONTENT if f"key/{n}" != victim}
    damage(root / "kind" / victim)
    assert cached_folder("kind", "key", fill) == folder
    assert {name: (folder / name).read_bytes() for name in CONTENT} == CONTENT
    assert {name: (folder / name).stat().st_ino for name in sound} == sound
    cached_folder("kind", "key", never)


def test_a_warm_entry_is_not_read_and_a_copied_cache_is_not_rebuilt(root, monkeypatch):
    cached_folder("kind", "key", fill)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_sha256", never)
        cached_folder("kind", "key", never)
    copy = shutil.copytree(root, root.with_name("copy"), copy_function=shutil.copyfile)
    monkeypatch.setenv("DRAGFREE_CACHE", str(copy))
    assert cached_folder("kind", "key", never) == copy / "kind" / "key"


def test_a_library_and_its_object_cut_short_are_compiled_again(root):
    source = {"a.c": '__attribute__((visibility("default"))) int answer(void) { return 42; }'}
    for path in (compile_library(source), *root.glob("objects/*/unit.o")):
        os.truncate(path, path.stat().st_size // 2)
    assert ctypes.CDLL(str(compile_library(source))).answer() == 42


@pytest.mark.parametrize("victim", ["recipes/*/value.json", "fmus/*/binaries/*/*"])
def test_an_fmu_that_is_found_by_its_recipe_heals(root, monkeypatch, victim):
    monkeypatch.setattr(recipes, "_SETTLED_NS", 2**63)
    folder = build.build_fmu(unloading_component(), "python")
    (path,) = root.glob(victim)
    whole = path.read_bytes()
    os.truncate(path, 0)
    assert build.build_fmu(unloading_component(), "python") == folder
    assert path.read_bytes() == whole


def test_other_start_values_need_no_printing_and_still_make_another_fmu(root, monkeypatch):
    def built(period):
        given = {"starts": {"period": period}, "targets": (tuned_target(),)}
        return build.build_blueprint(Blueprint(unloading_component(), "u", "native", **given))

    monkeypatch.setattr(recipes, "_SETTLED_NS", 2**63)
    period = unloading_component().period_s
    first = built(period)
    monkeypatch.setattr("fmus.toolchain.native.codegen.printed_unit", never)
    assert built(period * (1 + 1e-13)) != first == built(period)


def test_the_compiler_gets_a_new_folder_once_its_own_is_damaged(root):
    with tool_folder("tool") as first:
        first.mkdir(parents=True)
        fill(first)
    with tool_folder("tool") as again:
        assert again == first
    os.truncate(first / "binaries/library", 10)
    with tool_folder("tool") as second:
        assert not second.exists()


def test_the_limit_evicts_what_was_used_longest_ago_and_nothing_foreign(root, monkeypatch):
    user("a", "b", "c").communicate()
    for age, name in enumerate("cba"):
        os.utime(root / "kind" / f"{digest(name)}.seal", (1000 - age, 1000 - age))
    user("a").communicate()
    foreign = root / "kind" / digest("a folder of the user's")
    foreign.mkdir()
    monkeypatch.setenv("DRAGFREE_CACHE_MB", "1")
    cached_folder("kind", digest("d"), fill)
    assert present(root, "abcd") == "acd"
    assert foreign.is_dir()
    assert not list(root.glob(f"kind/{digest('b')}*"))


def test_what_a_process_uses_stays_until_it_is_killed(root):
    user("a", "b").communicate()
    with user("a", "c", "unfinished") as process:
        leases = list(root.glob("in-use/*"))
        trim(0)
        kept, drafts = present(root, "abc"), list(root.glob("kind/draft-*"))
        process.kill()
    assert (kept, len(drafts), len(leases)) == ("ac", 1, 2)
    trim(0)
    assert present(root, "abc") == ""
    assert not [*root.glob("kind/draft-*"), *(path for path in leases if path.exists())]


def test_an_entry_that_is_taken_up_during_a_trim_stays(root, monkeypatch):
    user("a").communicate()
    held = cache.held

    def held_too_early(root):
        names = held(root)
        cache.hold(root / "kind" / digest("a"))
        return names

    monkeypatch.setattr(cache, "held", held_too_early)
    trim(0)
    cached_folder("kind", digest("a"), never)


UNSHARED = pytest.mark.parametrize("locks", ["local", "ENOLCK", "ENOSYS", "EOPNOTSUPP"])
needs_posix = pytest.mark.skipif(os.name != "posix", reason="imitates POSIX file systems")


@needs_posix
@UNSHARED
def test_without_shared_locks_a_living_process_loses_nothing(root, locks):
    user("a", "b").communicate()
    with user("a", "unfinished", locks=locks) as process:
        trim(0)
        assert present(root, "ab") == "a"
        process.communicate(b"\n")
    assert process.returncode == 0
    assert (cached_folder("kind", digest("unfinished"), never) / "file").stat().st_size == 400_000
    trim(0)
    assert present(root, "a") == ""


@needs_posix
@UNSHARED
def test_without_shared_locks_a_killed_process_holds_its_entries_for_a_week(root, locks):
    with user("a", "unfinished", locks=locks) as process:
        process.kill()
    (lease,) = root.glob("in-use/*.entries")
    for days, left in ((6, "a"), (8, "")):
        os.utime(lease, (time.time() - days * 86400,) * 2)
        trim(0)
        assert (present(root, "a"), len(list(root.glob("kind/draft-*")))) == (left, len(left))


@needs_posix
@pytest.mark.parametrize("sealed", [True, False], ids=["sealed", "about to be sealed"])
def test_of_two_nodes_that_build_one_entry_the_slower_leaves_the_other_s_alone(root, sealed):
    def fill_and_be_overtaken(folder):
        (folder / "file").write_bytes(b"a build that differs, as by its date")
        user("a", locks="local").communicate()
        if not sealed:
            (root / "kind" / f"{digest('a')}.seal").unlink()

    folder = cached_folder("kind", digest("a"), fill_and_be_overtaken)
    assert (folder / "file").read_bytes() == bytes(400_000)
    assert not list(root.glob("kind/draft-*"))


@needs_posix
def test_the_compiler_s_folder_is_shared_only_where_its_locks_are(root, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    with tool_folder("tool") as here:
        monkeypatch.setattr("platform.node", lambda: "another node")
    with tool_folder("tool") as there:
        assert there != here
    monkeypatch.setenv("DRAGFREE_CACHE", str(root.with_name("lockless")))
    monkeypatch.setattr("fcntl.flock", refuse)
    with tool_folder("tool") as local:
        assert not local.is_relative_to(cache_root())


def test_a_bad_limit_and_a_full_disk_name_the_fix(root, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(InputError, match=r"(?s)No space left.*disk with room"):
        cached_folder("kind", "key", full)
    monkeypatch.setenv("DRAGFREE_CACHE_MB", "2 GB")
    with pytest.raises(InputError, match=r"(?s)DRAGFREE_CACHE_MB.*megabytes"):
        cached_folder("kind", "key", fill)
