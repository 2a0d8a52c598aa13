"""What a whole run's DMDA and matrix are, seen from inside it."""

from unittest import mock

import numpy as np
from petsc4py import PETSc

import pkvn
from pkvn.grid.basis import GridBasis


def of_a_run(case, options):
    found, destroy = {}, GridBasis.destroy

    def look_and_destroy(basis):
        found.update(found or describe(basis))  # it is destroyed again
        destroy(basis)

    for key, value in options.items():
        PETSc.Options()[key] = value
    try:
        with mock.patch.object(GridBasis, "destroy", look_and_destroy):
            summary = pkvn.run(case)
    finally:
        for key in options:
            del PETSc.Options()[key]
    return {**found, "summary": summary}


def describe(basis):
    dmda = basis.grid.dmda
    found = {
        "sizes": dmda.getSizes(),
        "ranks": dmda.getProcSizes(),
        "dof": dmda.getDof(),
        "width": dmda.getStencilWidth(),
        "is_periodic": set(dmda.getBoundaryType()) == {dmda.BoundaryType.PERIODIC},
    }
    if matrix := getattr(basis.engine, "matrix", None):
        found["has_its_layout"] = matrix.getOwnershipRange() == basis.psi.getOwnershipRange()
        found["has_its_map"] = all(
            np.array_equal(m.getIndices(), dmda.getLGMap().getIndices()) for m in matrix.getLGMap()
        )
        # Every column of a row must be a point that the DMDA's own ghost update brings here.
        found["ghosts_cover_it"] = bool(np.isin(matrix.getValuesCSR()[1], dmda.getLGMap().getIndices()).all())
        natural = dmda.createNaturalVec()
        dmda.globalToNatural(basis.psi, natural)
        whole = np.concatenate(basis.comm.allgather(natural.array_r.copy())).reshape(basis.shape)
        found["is_in_its_order"] = all(np.array_equal(whole[w], v) for w, v in basis.grid.views(basis.psi.array_r))
        natural.destroy()
    return found
