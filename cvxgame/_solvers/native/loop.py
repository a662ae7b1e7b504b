"""A compiled loop: how it is called, and where its machine code is kept.

Numba compiles a loop once, to an object file that needs nothing else. Later processes only link
that file, by llvmlite. This takes a tenth of the time that Numba needs to load its own cache.
"""

import ctypes
import hashlib
import logging
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Generic, ParamSpec, get_type_hints

from cvxgame._base.files import written_whole
from cvxgame._solvers.native.lanes import SUBROUTINES, ArrayType

P = ParamSpec("P")

_ENTRY = "cvxgame_entry"  # the symbol of a loop in its object file
# Items of a plain loop, from which it repays compiling, and from which it repays loading.
_WORTH_COMPILING, _WORTH_LOADING = 20_000, 500
_LOCK = threading.Lock()  # threads that need one loop wait for the first to load it

log = logging.getLogger("cvxgame")


class Loop(Generic[P]):
    """Decorates a function in the language of `lanes.py`. A call frees the interpreter's lock.

    Each argument is annotated as a kind of array, a number, a flag, or a named tuple of such. The
    function returns nothing, and writes its results into arrays.
    """

    def __init__(self, function: Callable[P, None]) -> None:
        self.function = function
        self._entry: Any = None

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> None:
        words: list[int] = []
        _add_words(self._kinds, args, words)
        if self._entry is None:
            self._load()
        self._entry(struct.pack(f"{len(words)}q", *words))

    def run(self, items: int, *args: P.args, **kwargs: P.kwargs) -> None:
        """For a loop without vectors over so many items. Python itself runs a short one."""
        is_long = items >= _WORTH_COMPILING or (items >= _WORTH_LOADING and self.is_compiled)
        (self if is_long else self.function)(*args, **kwargs)

    @property
    def is_compiled(self) -> bool:
        """Whether a call would begin at once."""
        return self._entry is not None or self._cached() is not None

    @cached_property
    def _kinds(self) -> tuple[Any, ...]:
        return tuple(_kinds_in(self.function))

    @cached_property
    def _fingerprint(self) -> bytes:
        """A hash of all that the machine code depends on, apart from the processor."""
        lowering = Path(__file__).with_name("lowering.py").read_bytes()
        return hashlib.sha256(repr((self._kinds, _read(self.function), lowering)).encode()).digest()

    def _load(self) -> None:
        with _LOCK:
            if self._entry is not None:
                return
            from llvmlite import binding

            code = self._cached() or self._compile()
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
            self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            address = self._engine.get_function_address(_ENTRY)
            self._entry = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)

    def _compile(self) -> bytes:
        from cvxgame._solvers.native.lowering import object_file

        log.info("compiling the loop %s. Later runs read it from a cache", self.function.__name__)
        code = object_file(self.function, self._kinds, _machine(), _ENTRY)
        for path in self._paths():
            with suppress(OSError):  # if no folder is writable, each process compiles for itself
                path.parent.mkdir(parents=True, exist_ok=True)
                with written_whole(path) as temporary:
                    temporary.write_bytes(self._checksum(code) + code)
                break
        return code

    def _cached(self) -> bytes | None:
        """A file that is damaged or out of date counts as missing."""
        size = len(self._fingerprint)
        for path in self._paths():
            with suppress(OSError):
                content = path.read_bytes()
                if content[:size] == self._checksum(content[size:]):
                    return content[size:]
        return None

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + code).digest()

    def _paths(self) -> Iterator[Path]:
        """Where the file may be. Processors and versions of Python each have their own."""
        processor = hashlib.sha256(repr((_processor(), sys.version_info[:2])).encode()).hexdigest()[
            :12
        ]
        name = f"{self.function.__module__}.{self.function.__name__}.{processor}.o"
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            yield Path(chosen, name)
            return
        yield Path(self.function.__code__.co_filename).with_name("__pycache__") / name
        folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        yield Path(folder, "cvxgame", name)


def _kinds_in(annotated: Any) -> Iterator[Any]:
    """The types of a function's arguments, or of a named tuple's fields."""
    for name, hint in get_type_hints(annotated, include_extras=True).items():
        if hasattr(hint, "_fields"):
            yield hint(*_kinds_in(hint))
        elif name != "return":
            yield getattr(hint, "__metadata__", [hint])[0]


def _add_words(kinds: tuple[Any, ...], values: tuple[Any, ...], words: list[int]) -> None:
    """An array takes two words, its address and its length, and a number takes one."""
    for kind, value in zip(kinds, values, strict=True):
        if type(kind) is ArrayType:
            if (value.dtype, value.shape[1:]) != kind or not value.flags.c_contiguous:
                raise TypeError(f"A loop needs a contiguous array of {kind}, not {value!r}.")
            words += _address(value), len(value)
        elif isinstance(kind, tuple):
            _add_words(kind, value, words)
        else:
            words += struct.unpack("q", struct.pack("d", value)) if kind is float else [int(value)]


def _address(array: Any) -> int:
    """Through the buffer where that is allowed, which takes a quarter of the time."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


def _read(function: Callable[..., Any]) -> list[Any]:
    """A function's code, with the constants and the subroutines that it names."""
    code = function.__code__
    named = [function.__globals__.get(name) for name in code.co_names]
    found: list[Any] = [code.co_code, code.co_consts, code.co_names]
    found += [value for value in named if isinstance(value, int | float)]
    return found + [_read(value) for value in named if callable(value) and value in SUBROUTINES]


@cache
def _processor() -> tuple[str, str, str]:
    from llvmlite import binding

    features = ""
    with suppress(RuntimeError):  # where LLVM cannot tell, the processor's name has to do
        features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine() -> Any:
    """A new target for this processor, with the settings of Numba's own."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = _processor()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)
