"""From LLVM's text to a function that Python can call, for this processor."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import llvmlite.binding as llvm

_C_TYPES = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64, "double": ctypes.c_double}


@cache
def host_features() -> dict[str, bool]:
    try:
        return dict(llvm.get_host_cpu_features())
    except RuntimeError:
        return {}


def load(source: str, parameters: Sequence[str]) -> Callable[..., float]:
    """The source's function ``kernel``. Only its code is kept: a compiler of its own would cost a megabyte."""
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.verify()
        module.data_layout = str(_compiler().target_data)
        code = _compiler().emit_object(module)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    function = ctypes.CFUNCTYPE(ctypes.c_double, *map(_C_TYPES.__getitem__, parameters))(
        engine.get_function_address("kernel")
    )
    function.owners = engine, code  # type: ignore[attr-defined]  # the code lives as long as these
    return function


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ",".join(("+" if on else "-") + name for name, on in host_features().items())
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True)


_compiler = cache(_target_machine)
