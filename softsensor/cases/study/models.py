"""The model files that a study names: matrices in .mat or .npz, or a table in a spreadsheet."""

import hashlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from softsensor.cases.study.sheets import Sheet
from softsensor.cases.study.tables import ModelTable, SystemTable, about, require_known
from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import listing, unknown
from softsensor.historian.files.tables import read_rows
from softsensor.plants import LinearPlant
from softsensor.plants.step_models.transfer_table import is_transfer_table

_MATRIX_KEYS = ("columns", "rows", "matrices")
_ARRAYS = (".mat", ".npz")
_SHEETS = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


@dataclass
class Files:
    """Reads the files of one study from its ``folder``, and keeps the SHA-256 hash of each."""

    folder: Path
    hashes: dict[str, str] = field(default_factory=dict)

    def read(self, name: str, key: str = "") -> bytes:
        """Return a file's content; ``key`` is where it was named."""
        path = self.folder / name
        if not path.is_file():
            raise FileNotFoundError(
                f"{key}: There is no file {path}. A path starts from the study file's folder."
                if key
                else f"There is no study file {path}; check the path."
            )
        content = path.read_bytes()
        self.hashes[name] = hashlib.sha256(content).hexdigest()
        return content


def read_model(table: ModelTable, files: Files, roles: Mapping[str, Any], time_unit: str) -> LinearPlant:
    """Return the plant that ``[model]`` names, with the signals in ``roles``.

    In a table of elements, the disturbances and measurements are by default all the other signals.
    """
    causes = roles["inputs"] + roles.get("disturbances", [])
    responses = roles["outputs"] + roles.get("measurements", [])
    sheet = _sheet("model", table, files, causes, responses)
    with about("model.file"):
        elements = None if sheet is None else sheet.element_table()
    is_steps = elements is not None and not is_transfer_table(elements.columns)
    if table.integrating is not None and not is_steps:
        raise InputError("model.integrating: This key is for step-response coefficients; remove it.")
    if elements is None:
        if "measurements" not in roles:
            raise InputError(
                'signals.measurements: This key is missing; give a list of names, as ["a", "b"]. A table of '
                "elements needs none, but no row of model.file names both an output and an input."
            )
        roles = {**roles, "disturbances": roles.get("disturbances", [])}
        system = _system("model", table, files, sheet, causes, responses)
        _require_signals(roles, system.inputs, system.outputs)
        return LinearPlant(system, **roles, time_unit=time_unit)
    step, ramps = table.sample_time, table.integrating or []
    with about("model.file"):
        if is_steps:
            return LinearPlant.from_step_responses(
                elements, **roles, sample_time=step, integrating=ramps, time_unit=time_unit
            )
        plant = LinearPlant.from_transfer_table(elements, **roles, time_unit=time_unit)
    return plant.discretize(step) if step else plant


def read_system(
    key: str, table: SystemTable, files: Files, columns: list[str], rows: list[str]
) -> LinearSystem:
    """Return the matrices that a table names. ``columns`` and ``rows`` name unlabelled ones by default."""
    return _system(key, table, files, _sheet(key, table, files, columns, rows), columns, rows)


def _require_signals(roles: Mapping[str, list[str]], causes: Sequence[str], responses: Sequence[str]) -> None:
    for role, names in roles.items():
        side, known = ("column", causes) if role in ("inputs", "disturbances") else ("row", responses)
        if absent := [name for name in names if name not in known]:
            raise InputError(
                f"signals.{role}: The model has no {side} named {listing(absent)}; its {side}s are "
                f"{listing(known, 12)}."
            )


def _sheet(
    key: str, table: SystemTable, files: Files, causes: list[str], responses: list[str]
) -> Sheet | None:
    """Return the cells of a spreadsheet; None for a file of arrays."""
    name = table.file
    suffix = Path(name).suffix.lower()
    if suffix not in _ARRAYS + _SHEETS:
        raise InputError(
            f"{key}.file: {name!r} is not a .mat, .npz, .csv or workbook file; save the model as one."
        )
    for needless in ["sheet"] if suffix in _ARRAYS else _MATRIX_KEYS:
        if needless in table.model_fields_set:
            problem = "Only a workbook has sheets" if needless == "sheet" else "A table carries its own names"
            raise InputError(f"{key}.{needless}: {problem}; remove this key.")
    if suffix in _ARRAYS:
        return None
    files.read(name, f"{key}.file")
    with about(f"{key}.file"):
        return Sheet(read_rows(files.folder / name, table.sheet), causes, responses)


def _system(
    key: str, table: SystemTable, files: Files, sheet: Sheet | None, columns: list[str], rows: list[str]
) -> LinearSystem:
    step = table.sample_time
    if sheet is None:
        system = _from_arrays(key, table, files, columns, rows)
    else:
        with about(f"{key}.file"):
            system = sheet.matrix()
    if step is None and np.trace(system.A) > 0 and np.abs(system.poles()).max() <= 1 + 1e-9:
        raise InputError(
            f"{key}.sample_time: The matrices look discrete: their poles lie in the unit disc, and would "
            "mostly be unstable in continuous time. Give the sample time, or 0 if they are continuous."
        )
    return replace(system, sample_time=step) if step and system.n_states else system


def _from_arrays(
    key: str, table: SystemTable, files: Files, columns: list[str], rows: list[str]
) -> LinearSystem:
    name = table.file
    content = files.read(name, f"{key}.file")
    with about(f"{key}.file"):
        variables = _variables(content, Path(name).suffix.lower())
    A, B, C, D = _matrices(key, table, variables)
    labels = columns if table.columns is None else table.columns, rows if table.rows is None else table.rows
    for side, names, count, parts in zip(
        ("columns", "rows"), labels, D.shape[::-1], ("B and D", "C and D"), strict=True
    ):
        if len(names) != count:
            problem = f"{parts} have {count} {side}, but there are {len(names)} names ({listing(names)})."
            raise InputError(f"{key}.{side}: {problem} List a name for each in order, under this key.")
    with about(f"{key}.file"):
        return LinearSystem(A, B, C, D, *labels)


def _variables(content: bytes, suffix: str) -> dict[str, Any]:
    """Return the file's arrays by name; the fields of a MATLAB struct as ``struct.field``."""
    from scipy.io import loadmat

    try:
        if suffix == ".npz":
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                return dict(archive)
        found = {name: value for name, value in loadmat(io.BytesIO(content)).items() if name[:2] != "__"}
    except Exception:  # The readers raise a dozen kinds of error on a damaged or foreign file.
        how = "save(file, 'A', 'B', 'C', 'D', '-v7')"
        if suffix == ".npz":
            how = "numpy.savez(file, A=A, B=B, C=C, D=D)"
        raise InputError(f"It cannot be read as a {suffix} file of numbers. Write it with {how}.") from None
    for name, value in list(found.items()):
        if value.dtype.names and value.size == 1:
            found |= {f"{name}.{part}": value[part].item() for part in value.dtype.names}
    return found


def _matrices(key: str, table: SystemTable, variables: dict[str, Any]) -> list[Array]:
    chosen, found = table.matrices, {}
    require_known(f"{key}.matrices", chosen, "ABCD", "matrix")
    for part in "ABCD":
        name = chosen.get(part, part)
        if name in variables:
            value = variables[name]
            with about(f"{key}.file"):
                found[part] = np.atleast_2d(
                    finite(value.toarray() if sparse.issparse(value) else value, name)
                )
        elif part != "D" or part in chosen:
            advice = "Name the variable under this key; save a MATLAB ss object as its four matrices."
            raise InputError(f"{key}.matrices.{part}: {unknown(name, variables, 'variable')} {advice}")
    A, B, C = (found[part] for part in "ABC")
    if A.shape != (len(B), C.shape[1]) or len(B) != C.shape[1]:
        shapes = f"A is {A.shape}, B is {B.shape} and C is {C.shape}"
        raise InputError(f"{key}.file: {shapes}; A must be square, with B's rows and C's columns.")
    D = found.get("D", np.zeros((1, 1)))
    if D.shape == (1, 1) and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    if D.shape != (len(C), B.shape[1]):
        raise InputError(f"{key}.file: D is {D.shape}, but C and B make it {(len(C), B.shape[1])}.")
    return [A, B, C, D]
