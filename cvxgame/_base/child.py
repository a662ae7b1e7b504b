"""Run native code that holds the interpreter's lock in a child process, which Ctrl-C can end."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from tempfile import TemporaryFile
from typing import IO, TypeVar

from cvxgame._base.errors import GameError
from cvxgame._base.stopping import POLL, aside, checkpoint

R = TypeVar("R")

# Linux kills the child when its parent ends. Elsewhere a thread waits for the parent's pipe to
# close, and can act once the solver frees the interpreter's lock.
_CHILD = """
import ctypes, os, pickle, signal, sys, threading
signal.signal(signal.SIGINT, signal.SIG_IGN)
if sys.platform == "linux":
    PR_SET_PDEATHSIG = 1
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
file = os.fdopen(os.dup(1), "r+b")
os.dup2(2, 1)
sys.path[:] = pickle.load(file)
call = pickle.load(file)
try:
    result = call()
except Exception as error:
    result = error
with file:
    file.seek(0)
    pickle.dump([result], file)
"""


def apart(call: Callable[[], R]) -> R:
    """Where no child can run the call, as in an application that embeds Python, a thread does."""
    answer = None
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if is_python and not getattr(sys, "frozen", False):
        with suppress(OSError), TemporaryFile() as file:
            pickle.dump(tuple(sys.path), file)
            pickle.dump(call, file)
            file.seek(0)
            answer = _answer(file)
    if not isinstance(answer, list):
        return aside(call)
    result: R = answer[0]
    if isinstance(result, Exception):
        raise result
    return result


def _answer(file: IO[bytes]) -> object:
    """The child reads its call from the file, and writes a list of its result over that."""
    command = [sys.executable, "-P", "-c", _CHILD]
    with Popen(command, stdin=PIPE, stdout=file, stderr=DEVNULL) as child:
        try:
            while child.poll() is None:
                checkpoint()
                with suppress(TimeoutExpired):
                    child.wait(POLL)
        finally:
            child.kill()
    if child.returncode < 0:  # to try again in this process could end it in the same way
        raise GameError(
            f"Clarabel's process was ended by signal {-child.returncode}. The system's log may say "
            'why. `method="newton"` solves each agent\'s problem by itself.'
        )
    file.seek(0)
    return None if child.returncode else pickle.load(file)
