"""Hold Ctrl-C back while FMUs run."""

import contextlib
import signal
import threading
from collections.abc import Iterator


class HeldInterrupt:
    """A KeyboardInterrupt inside a Python FMU would be taken for a fault of that FMU."""

    def __init__(self) -> None:
        self._pending = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Note the first Ctrl-C for later. A second one interrupts an FMU that hangs."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: object) -> None:
        self.release()
        self._pending = True

    def release(self) -> None:
        """Raise the interrupt that was held, if there is one."""
        if self._pending:
            raise KeyboardInterrupt
