"""Load handlers from the cache or compile them through LLVM, and enter programs."""

import ctypes
import hashlib
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from sqpbackend.kernel.cache import Cache, Pack
from sqpbackend.kernel.ir import Writer
from sqpbackend.kernel.machine import ALIGNMENT, BLOCK, INSTRUCTION, WEIGHTS, write_field

# A function that writes a handler's body, followed by its integer arguments.
Handler = tuple[Any, ...]
STOP: Handler = (None,)

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
# ctypes releases the GIL for the call.
_RUN = ctypes.CFUNCTYPE(None, *[_POINTER] * 6, _COUNT, _COUNT, _COUNT, ctypes.c_double)
_RUN_PARAMETERS = (
    "ptr %program, ptr %work, ptr %table, ptr %draws, ptr %weights, ptr %result, "
    "i64 %count, i64 %width, i64 %fresh, double %weight"
)
_ROUTINE = ctypes.CFUNCTYPE(None, *[_POINTER] * 3, *[_COUNT] * 3)
_ROUTINE_PARAMETERS = "ptr %a, ptr %b, ptr %c, i64 %i, i64 %j, i64 %k"
_HOST: list["Processor | None"] = []
_ACCUMULATOR = f"<{BLOCK} x double>"
_OPTIMISATION = 1  # 0 compiles in half the time, but its code is up to half as slow again


class Source(NamedTuple):
    """One function. Its symbol holds a digest of its text, so a symbol always means one code."""

    symbol: str
    declarations: set[str]
    definition: str


class Processor:
    """Native code for one kind of processor."""

    def __init__(self, triple: str, name: str, features: str) -> None:
        target = llvm.Target.from_triple(triple)
        self.machine = target.create_target_machine(name, features, opt=_OPTIMISATION, jit=True)
        enabled = features.split(",")
        self.lanes = 8 if "+avx512f" in enabled else 4 if "+avx" in enabled else 2
        # Windows' own convention would pass the accumulator through memory.
        self._convention = "x86_64_sysvcc" if triple.startswith("x86_64") else "ccc"
        self._addresses: dict[Handler, int] = {}
        self._routines: dict[Handler, Callable[..., None]] = {}
        self._engine: Any = None
        self._lock = threading.Lock()
        self._loaded: set[str] = set()
        self._prepared: list[Pack] = []
        self._cache = _cache_for(triple, name, features)
        self.run: Callable[..., None]  # exists once any handler does

    def addresses(self, handlers: Sequence[Handler]) -> list[int]:
        with self._lock:
            missing = [
                handler for handler in dict.fromkeys(handlers) if handler not in self._addresses
            ]
            if missing:
                self._provide(missing)
            return [self._addresses[handler] for handler in handlers]

    def routine(self, *routine: Any) -> Callable[..., None]:
        """A function of three pointers and three counts, written as a handler's body is."""
        if routine in self._routines:
            return self._routines[routine]
        with self._lock:
            if routine not in self._routines:
                self._routines[routine] = _ROUTINE(*self._made([_routine_source(routine)]))
            return self._routines[routine]

    def prepare(self, handlers: Sequence[Handler], routines: Sequence[Handler]) -> None:
        """Compile these for later. They are loaded and cached when one of them is needed."""
        with self._lock:
            sources = self.sources(handlers, with_entry=not self._prepared)
            self._prepared.append(self._compiled([*sources, *map(_routine_source, routines)]))

    def _provide(self, handlers: list[Handler]) -> None:
        is_first = not self._addresses
        addresses = self._made(self.sources(handlers, with_entry=is_first))
        if is_first:
            self.run = _RUN(addresses.pop())
        self._addresses.update(zip(handlers, addresses, strict=True))

    def _made(self, sources: list[Source]) -> list[int]:
        """Their addresses."""
        wanted = {source.symbol for source in sources} - self._loaded
        packs = [*self._cache.packs(), *self._prepared] if wanted else []
        while packs and wanted:
            best = max(packs, key=lambda pack: len(pack.symbols & wanted))
            if best.symbols.isdisjoint(wanted):
                break
            self._load(best)
            if best in self._prepared:
                self._cache.add(best)
            wanted -= best.symbols
        if wanted:
            pack = self._compiled([source for source in sources if source.symbol in wanted])
            self._load(pack)
            self._cache.add(pack)
        return [self._engine.get_function_address(source.symbol) for source in sources]

    def _compiled(self, sources: list[Source]) -> Pack:
        symbols = frozenset(source.symbol for source in sources)
        return Pack(symbols, self.machine.emit_object(self.module(sources)))

    def _load(self, pack: Pack) -> None:
        if self._engine is None:
            nothing = self.module([])
            self._engine = llvm.create_mcjit_compiler(nothing, self.machine)
            self._engine.remove_module(nothing)  # or the code generator would start for it
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(pack.code))
        self._engine.finalize_object()
        self._loaded |= pack.symbols

    def sources(self, handlers: Sequence[Handler], with_entry: bool) -> list[Source]:
        kind = f"{self._convention} void"
        parameters = f"ptr %instruction, ptr %work, ptr %table, {_ACCUMULATOR} %accumulator"
        sources = [_source(_name(each), kind, parameters, self._body(each)) for each in handlers]
        if with_entry:
            sources.append(_source("run", "void", _RUN_PARAMETERS, self._entry()))
        return sources

    def module(self, sources: Sequence[Source]) -> llvm.ModuleRef:
        lines = sorted(set().union(*(source.declarations for source in sources)))
        lines += [source.definition for source in sources]
        module = llvm.parse_assembly("\n".join(lines), _lasting_context())
        module.triple, module.data_layout = self.machine.triple, str(self.machine.target_data)
        module.verify()
        return module

    def _body(self, handler: Handler) -> Writer:
        code = Writer(BLOCK)
        if handler != STOP:
            accumulator = handler[0](code, *handler[1:])
            distance = code.jump or INSTRUCTION.itemsize
            following = code.let(f"getelementptr i8, ptr %instruction, i64 {distance}")
            self._dispatch(code, "musttail call", following, accumulator)
        return code

    def _dispatch(self, code: Writer, call: str, instruction: str, accumulator: str) -> None:
        handler = code.let(f"load ptr, ptr {instruction}")
        arguments = f"ptr {instruction}, ptr %work, ptr %table, {_ACCUMULATOR} {accumulator}"
        code.do(f"{call} {self._convention} void {handler}({arguments})")

    def _entry(self) -> Writer:
        """Run a program on each block of `count` draws. Unless `fresh`, statistics carry on."""
        code = Writer(1)
        write_field(code, "result", "%result")
        write_field(code, "weight", "%weight")
        with code.loop("%count", BLOCK) as done:
            remaining = code.integer("sub", "%count", done)
            last = code.integer("icmp sle", remaining, BLOCK)
            valid = code.let(f"select i1 {last}, i64 {remaining}, i64 {BLOCK}")
            write_field(code, "rows", code.address("%draws", code.integer("mul", done, "%width")))
            write_field(code, "valid", valid)
            write_field(code, "done", done)
            write_field(code, "first", code.integer("icmp slt", done, "%fresh"))
            write_field(code, "last", last)
            with code.when(code.let("icmp ne ptr %weights, null")):
                _copy_weights(code, code.address("%weights", done), valid)
            self._dispatch(code, "call", "%program", "poison")
        return code


def _lasting_context() -> llvm.ContextRef:
    """A context of our own, since other users of llvmlite share the global one.

    It is never freed: the garbage collector could free it before the engine that uses it.
    """
    context = llvm.create_context()
    address = context._ptr
    context.detach()
    return llvm.context.GlobalContextRef(address)


def _copy_weights(code: Writer, source: str, valid: str) -> None:
    target = code.address("%work", WEIGHTS)
    with code.width(BLOCK):
        code.store(0.0, target, ALIGNMENT)
    with code.loop(valid) as lane:
        code.store(code.load(code.address(source, lane)), code.address(target, lane))


def _source(name: str, kind: str, parameters: str, code: Writer) -> Source:
    rest = "\n".join([f"({parameters}) nounwind {{", *code.lines, "ret void", "}"])
    symbol = f"{name}.{hashlib.sha256((kind + rest).encode()).hexdigest()[:32]}"
    return Source(symbol, code.declarations, f"define {kind} @{symbol}{rest}")


def _routine_source(routine: Handler) -> Source:
    code = Writer(1)
    routine[0](code, *routine[1:])
    return _source(_name(routine), "void", _ROUTINE_PARAMETERS, code)


def _name(handler: Handler) -> str:
    return "stop" if handler == STOP else ".".join([handler[0].__name__, *map(str, handler[1:])])


def host() -> Processor | None:
    """This machine's processor; None where the system forbids generated code."""
    if not _HOST:  # of threads that race, all take the first one's
        _HOST.append(new_host())
    return _HOST[0]


def new_host() -> Processor | None:
    try:
        llvm.check_jit_execution()
    except OSError:
        return None
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return Processor(*_host_kind())


def has_cached_code() -> bool:
    """For this machine."""
    return bool(_cache_for(*_host_kind()).packs())


def _cache_for(triple: str, name: str, features: str) -> Cache:
    versions = llvmlite.__version__, llvm.llvm_version_info
    return Cache(repr((triple, name, features, _OPTIMISATION, versions)))


def _host_kind() -> tuple[str, str, str]:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system reports them; the processor's name then decides
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features
