"""Freeing what a run holds on its own communicator, however the run ends.

Freeing is collective, but a rank can fail or drop an object alone. What it abandons therefore waits for the next run
on the same communicator, which frees whatever every rank has abandoned by then.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cache
from types import TracebackType
from typing import Any
from weakref import WeakValueDictionary

from pkvn.errors import InputError, RunError


@dataclass
class _Register:
    """Of one communicator's runs, which every rank begins in the same order."""

    count: int = 0
    abandoned: dict[int, "Owner"] = field(default_factory=dict)

    def unused(self) -> set[int]:
        return {number for number, owner in list(self.abandoned.items()) if not owner.is_lent}


class Owner:
    """Making one is collective. As a context, it frees on the way out."""

    def __init__(self, parent: Any) -> None:
        from petsc4py import PETSc

        if (register := parent.Get_attr(_register_key())) is None:
            parent.Set_attr(_register_key(), register := _Register())
        for number in sorted(set.intersection(*parent.allgather(register.unused()))):
            register.abandoned[number].free()
        register.count += 1
        self._register, self._number, self._frees = register, register.count, list[Callable[[], object]]()
        self.comm, self.is_freed = parent.Dup(), False
        # PETSc drops its own copy of a communicator with the last object on it. If one rank still held an array of a
        # vector, the others would then make a new copy to clean up with, and wait for that rank for ever.
        self._placeholder = PETSc.Vec().create(self.comm)
        self._lent: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._waits_for_handles = True

    def add(self, free: Callable[[], object]) -> None:
        self._frees.append(free)

    def lend(self, petsc_object: Any) -> Any:
        """A handle for the user, which keeps the object from being freed when its owner is merely dropped."""
        return self._lent.setdefault(petsc_object.handle, copy(petsc_object))

    @property
    def is_lent(self) -> bool:
        return self._waits_for_handles and bool(self._lent)

    def free(self) -> None:
        """Collective."""
        from petsc4py import PETSc

        self._register.abandoned.pop(self._number, None)
        if self.is_freed or PETSc.Sys.isFinalized():
            return
        self.is_freed = True
        for handle in list(self._lent.values()):
            handle.destroy()
        while self._frees:
            self._frees.pop()()
        PETSc.garbage_cleanup(self.comm)  # what was half built when an error came
        self._placeholder.destroy()
        self.comm.Free()

    def abandon(self, waits_for_handles: bool = False) -> None:
        """Local."""
        self._waits_for_handles &= waits_for_handles
        if not self.is_freed:
            self._register.abandoned[self._number] = self

    def __enter__(self) -> "Owner":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or isinstance(error, InputError | RunError):  # which every rank has raised
            self.free()
        else:
            self.abandon()


@cache
def _register_key() -> int:
    from mpi4py import MPI

    def parent_is_freed(_: Any, __: int, register: _Register) -> None:
        for number in sorted(register.unused()):
            register.abandoned[number].free()

    return int(MPI.Comm.Create_keyval(delete_fn=parent_is_freed))
