"""The build cache: folders named by a hash of all that went into them.

Beside each entry `KIND/KEY` lies its seal, `KEY.seal`, which lists its files. The seal shows
damage, gives the entry's size, and is touched on every use. No entry that a living process holds is
ever evicted.

Several machines may share the folder, over a file system whose locks are local to each machine or
missing. So a lock only saves work, and safety rests on renaming, which is atomic everywhere.
"""

import atexit
import contextlib
import errno
import functools
import hashlib
import itertools
import json
import os
import platform
import re
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from orbit.errors import InputError

DEFAULT_LIMIT_MB = 2000
_TRIM_SHARE = 0.02
"""A process trims after its first build, and then whenever it has added this share of the limit."""
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
"""The errors of a file system that has no locks."""
_LEASE_S = 7 * 86400
"""Where no lock can show that a process has ended, its list counts this long after its last use."""
_Value = TypeVar("_Value")
_DRAFT = re.compile(r"\w+/draft-\w+")
_added_bytes: dict[Path, int] = {}
_leases: dict[tuple[int, Path], "_Lease"] = {}
_guards: dict[int, threading.Lock] = {}
"""There is one for each process, since a fork would inherit a lock that another thread holds."""


class _File(NamedTuple):
    size: int
    changed_ns: int
    sha256: str = ""


def cache_root() -> Path:
    """Return the user's cache folder, or the one that DRAGFREE_CACHE names."""
    if chosen := os.environ.get("DRAGFREE_CACHE"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_cache_path("dragfree", appauthor=False)


@functools.cache
def machine_name() -> str:
    """Name the running operating system. Only processes that share it surely share locks."""
    boot = Path("/proc/sys/kernel/random/boot_id")  # The nodes of a cluster may share a host name.
    return digest(platform.node(), boot.read_bytes() if boot.exists() else b"")[:12]


def digest(*parts: object) -> str:
    """Hash bytes as they are, and anything else by its `repr`, to 32 hexadecimal digits."""
    total = hashlib.sha256()
    for part in parts:
        data = part if isinstance(part, bytes) else repr(part).encode()
        total.update(len(data).to_bytes(8, "little"))
        total.update(data)
    return total.hexdigest()[:32]


def whole_folder(kind: str, key: str) -> Path | None:
    """Return the folder for a key if it is there and undamaged. It stays while the process runs."""
    folder = cache_root() / kind / key
    hold(folder)  # Before the seal is read: see _evict.
    files = _read_seal(folder)
    if files is None or not folder.is_dir():
        return None
    if not all(_matches(folder / name, file) for name, file in files.items()):
        return None
    with contextlib.suppress(OSError):
        os.utime(_seal(folder))
    return folder


def cached_folder(kind: str, key: str, fill: Callable[[Path], None]) -> Path:
    """Return the folder for a key, calling `fill` on an empty one if it is missing or damaged.

    The folder appears whole or not at all, and of the processes that share locks only one does the
    work.
    """
    if folder := whole_folder(kind, key):
        return folder
    root, limit = cache_root(), _limit_bytes()
    folder = root / kind / key
    with _writing():
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
    hold(draft)
    try:
        with _locked(folder):
            mending = folder.is_dir()
            if whole_folder(kind, key):
                return folder
            with _writing(only=(errno.ENOSPC, errno.EDQUOT)):
                (draft / key).mkdir()
                fill(draft / key)
            # Another machine may have been quicker, and may have its files open by now.
            if whole_folder(kind, key):
                return folder
            with _writing():
                size = _install(draft / key, folder, mending)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    _added_bytes[root] = _added_bytes.get(root, limit) + size
    if _added_bytes[root] >= _TRIM_SHARE * limit:
        _added_bytes[root] = 0
        with contextlib.suppress(OSError):
            trim(limit)
    return folder


def cached_json(kind: str, key: str, make: Callable[[], _Value]) -> _Value:
    """Return what `make` returns, as JSON gives it back. It is called if the cache lacks that."""

    def fill(folder: Path) -> None:
        (folder / "value.json").write_text(json.dumps(make()), "ascii")

    return json.loads((cached_folder(kind, key, fill) / "value.json").read_bytes())


@contextlib.contextmanager
def tool_folder(kind: str) -> Iterator[Path]:
    """Give a folder to a tool that keeps a cache of its own and trusts whatever it finds there.

    Once a file is lost or cut short, the tool gets a new folder, and the old one ages out. The
    tool relies on locks, so each host has a folder of its own, and a local one if there are none.
    """
    if (lease := _lease(cache_root())) and not lease.is_locked:
        yield Path(_local_folder(os.getpid()).name, kind)
        return
    for generation in itertools.count():
        folder = cache_root() / kind / digest(generation, platform.node())
        hold(folder)
        then, now = _read_seal(folder) if _seal(folder).exists() else {}, _sizes_in(folder)
        if then is not None and all(n in now and now[n].size >= f.size for n, f in then.items()):
            break
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            _write_seal(folder, {n: f for n, f in _sizes_in(folder).items() if n[:4] != "tmp/"})


@functools.cache
def _local_folder(_pid: int) -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="dragfree-", ignore_cleanup_errors=True)


def trim(limit_bytes: int) -> None:
    """Evict the entries that were used longest ago, but none that a living process has used.

    Only what has a seal is touched, since DRAGFREE_CACHE may name a folder that holds more.
    """
    root = cache_root()
    entries = []
    for seal in root.glob("*/*.seal"):
        with contextlib.suppress(OSError):
            folder, used_ns = seal.with_suffix(""), seal.stat().st_mtime_ns
            if re.fullmatch("[0-9a-f]{32}", folder.name):
                files = _read_seal(folder) or _sizes_in(folder)
                entries.append((used_ns, sum(file.size for file in files.values()), folder))
    in_use = held(root)
    excess = sum(size for _, size, _ in entries) - limit_bytes
    for _, size, folder in sorted(entries):
        if excess > 0 and _entry_name(folder) not in in_use and _evict(folder):
            excess -= size


class _Lease:
    """The list of the entries that this process uses, and a lock beside it that shows it is alive.

    The operating system releases the lock however the process ends. The list's name starts with
    that of the machine on which the lock can be trusted to show this.
    """

    def __init__(self, root: Path) -> None:
        self.pid = os.getpid()
        self.path = root / "in-use" / f"{machine_name()}-{os.urandom(8).hex()}.entries"
        self.entries: set[str] = set()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # The lock comes before the list, so a list with a free lock is always a dead one.
        self._lock = contextlib.ExitStack()
        self.is_locked = self._lock.enter_context(_locked(self.path))
        if not self.is_locked:
            _remove(self.path.with_suffix(".lock"))
            self.path = self.path.with_name(f"unlocked-{self.path.name}")
        atexit.register(self._end)

    def add(self, entries: set[str]) -> None:
        if new := entries - self.entries:
            with self.path.open("a", encoding="utf-8") as file:
                file.write("".join(f"{entry}\n" for entry in new))
            self.entries |= new
        else:
            os.utime(self.path)

    def _end(self) -> None:
        if os.getpid() == self.pid:
            self._lock.close()
            _remove(self.path, self.path.with_suffix(".lock"))
            with contextlib.suppress(OSError):
                held(self.path.parents[1])  # Clears the lists of killed workers.


def hold(folder: Path) -> None:
    """Keep an entry, `root/kind/key`, from being evicted until this process ends."""
    _lease(folder.parents[1], _entry_name(folder))


def _lease(root: Path, *added: str) -> _Lease | None:
    """Return this process's list with these entries added, or None if it cannot be written."""
    pid, entries = os.getpid(), set(added)
    # A cache that cannot be written is still of use.
    with _guards.setdefault(pid, threading.Lock()), contextlib.suppress(OSError):
        lease = _leases.get((pid, root))
        if lease is None or (lease.entries and not lease.path.exists()):
            entries |= lease.entries if lease else set()
            lease = _leases[pid, root] = _Lease(root)
        if entries:
            lease.add(entries)
        return lease
    return None


def held(root: Path) -> set[str]:
    """Return the names of the entries that living processes hold, and clear up after dead ones."""
    entries: set[str] = set()
    for path in root.glob("in-use/*.entries"):
        with contextlib.suppress(FileNotFoundError):
            is_alive, listed = _may_be_alive(path), path.read_text("utf-8", "replace").splitlines()
            if is_alive:
                entries.update(listed)
                continue
            for draft in filter(_DRAFT.fullmatch, listed):
                shutil.rmtree(root / draft, ignore_errors=True)
        _remove(path, path.with_suffix(".lock"))
    return entries


def _may_be_alive(lease: Path) -> bool:
    try:
        if not lease.name.startswith(machine_name()):
            return time.time() - lease.stat().st_mtime < _LEASE_S
        with _locked(lease, timeout_s=0) as is_free:
            return not is_free
    except OSError:  # A timeout, or another user's lock.
        return True


def _entry_name(folder: Path) -> str:
    return f"{folder.parent.name}/{folder.name}"


def _remove(*files: Path) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()


def _evict(folder: Path) -> bool:
    seal = _seal(folder)
    with contextlib.suppress(OSError), _locked(folder, timeout_s=0):
        # A reader holds the entry and then reads the seal; this blanks the seal and then lists what
        # is held. So either the reader is seen here, or it finds no seal and builds it again.
        listed = seal.read_bytes()
        seal.write_bytes(b"")
        if _entry_name(folder) in held(folder.parents[1]):
            seal.write_bytes(listed)
            return False
        # Moved away at once, so that a new build never meets a folder that is being emptied.
        hold(gone := folder.with_name(f"draft-{os.urandom(8).hex()}"))
        if folder.exists():
            folder.rename(gone)
        seal.unlink()
        shutil.rmtree(gone, ignore_errors=True)
        _remove(folder.with_suffix(".lock"))
        return True
    return False


def _install(made: Path, folder: Path, mending: bool) -> int:
    """Put a new entry in its place and seal it. Return its size."""
    hashes = {name: _sha256(made / name) for name in _sizes_in(made)}
    for name in hashes:
        # Else a power cut could leave a file of the right size and time, but blank.
        with contextlib.suppress(PermissionError), (made / name).open("r+b") as file:
            os.fsync(file.fileno())
    if not (mending and folder.is_dir()):
        _remove(folder)  # A file may stand in its place.
        try:
            made.rename(folder)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            return 0  # Another machine has just put its own there, and seals it.
    else:
        # Sound files stay where they are, as another process may have them open.
        for name, sha256 in hashes.items():
            if not (folder / name).is_file() or _sha256(folder / name) != sha256:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (made / name).replace(folder / name)
    files = _sizes_in(folder)
    _write_seal(folder, {n: files[n]._replace(sha256=sha256) for n, sha256 in hashes.items()})
    return sum(file.size for file in files.values())


def _matches(path: Path, file: _File) -> bool:
    """Compare size and time. Only a file that was written or copied since is read."""
    try:
        stat = path.stat()
        return stat.st_size == file.size and (
            stat.st_mtime_ns == file.changed_ns or _sha256(path) == file.sha256
        )
    except OSError:
        return False


@contextlib.contextmanager
def _locked(beside: Path, timeout_s: float = -1) -> Iterator[bool]:
    """Hold a lock if the file system has any, and tell whether it has."""
    from filelock import FileLock  # It is slow to import, and `--help` needs none.

    lock = FileLock(beside.with_suffix(".lock"), thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire(timeout_s)
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _seal(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.seal")


def _read_seal(folder: Path) -> dict[str, _File] | None:
    try:
        return {name: _File(*file) for name, file in json.loads(_seal(folder).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def _write_seal(folder: Path, files: dict[str, _File]) -> None:
    partial = folder.with_name(f"{os.urandom(8).hex()}.partial")
    try:
        partial.write_text(json.dumps(files), "ascii")
        partial.replace(_seal(folder))
    finally:
        partial.unlink(missing_ok=True)


def _sizes_in(folder: Path) -> dict[str, _File]:
    """List a folder's files without their hashes. Another process may be changing it."""
    found = {}
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):
            stat = path.stat()
            found[path.relative_to(folder).as_posix()] = _File(stat.st_size, stat.st_mtime_ns)
    return found


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _limit_bytes() -> int:
    text = os.environ.get("DRAGFREE_CACHE_MB", "").strip() or str(DEFAULT_LIMIT_MB)
    if not text.isdecimal():
        raise InputError(
            f'DRAGFREE_CACHE_MB is "{text}", which is not a whole number.\n'
            f"Fix: give the build cache's size limit in megabytes, such as {DEFAULT_LIMIT_MB}."
        )
    return int(text) * 10**6


@contextlib.contextmanager
def _writing(only: tuple[int, ...] = ()) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if only and error.errno not in only:
            raise
        raise InputError(
            f"{cache_root()}: cannot write to the build cache ({error.strerror}).\n"
            "Fix: set DRAGFREE_CACHE to a folder that you can write to, on a disk with room."
        ) from None
