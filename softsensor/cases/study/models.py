"""The model files that a study names: matrices in .mat or .npz, or a labelled table in CSV."""

import csv
import hashlib
import io
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from softsensor.cases.study.toml_table import Table
from softsensor.core.arrays import Array, finite
from softsensor.core.errors import InputError
from softsensor.core.lti.system import LinearSystem
from softsensor.core.names import as_names, listing, unknown

_KEYS = ("file", "sample_time", "columns", "rows", "matrices")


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


def read_system(table: Table, files: Files, columns: list[str], rows: list[str]) -> LinearSystem:
    """Return the system that a table names. ``columns`` and ``rows`` name unlabelled matrices by default."""
    step = table.allow(_KEYS).number("sample_time", None, sign="non-negative")
    system = _read(table, files, columns, rows)
    if step is None and np.trace(system.A) > 0 and np.abs(system.poles()).max() <= 1 + 1e-9:
        raise table.error(
            "sample_time",
            "The matrices look discrete: their poles lie in the unit disc, and would mostly be unstable in "
            "continuous time. Give the sample time, or 0 if they are continuous.",
        )
    return replace(system, sample_time=step) if step and system.n_states else system


def _read(table: Table, files: Files, columns: list[str], rows: list[str]) -> LinearSystem:
    name = table.text("file")
    suffix = Path(name).suffix.lower()
    if suffix not in (".mat", ".npz", ".csv"):
        raise table.error("file", f"{name!r} is not a .mat, .npz or .csv file; save the model as one.")
    content = files.read(name, table.key("file"))
    if suffix == ".csv":
        for key in ("columns", "rows", "matrices"):
            if key in table:
                raise table.error(key, "A CSV file carries its own names; remove this key.")
        with table.about("file"):
            return _from_labelled(content, columns + rows)
    with table.about("file"):
        variables = _variables(content, suffix)
    A, B, C, D = _matrices(table, variables)
    labels = table.names("columns", columns), table.names("rows", rows)
    for key, names, count, parts in zip(
        ("columns", "rows"), labels, D.shape[::-1], ("B and D", "C and D"), strict=True
    ):
        if len(names) != count:
            problem = f"{parts} have {count} {key}, but there are {len(names)} names ({listing(names)})."
            raise table.error(key, f"{problem} List a name for each in order, under this key.")
    with table.about("file"):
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
        how = (
            "numpy.savez(file, A=A, B=B, C=C, D=D)"
            if suffix == ".npz"
            else "save(file, 'A', 'B', 'C', 'D', '-v7')"
        )
        raise InputError(f"It cannot be read as a {suffix} file of numbers. Write it with {how}.") from None
    for name, value in list(found.items()):
        if value.dtype.names and value.size == 1:
            found |= {f"{name}.{part}": value[part].item() for part in value.dtype.names}
    return found


def _matrices(table: Table, variables: dict[str, Any]) -> list[Array]:
    chosen, found = table.table("matrices", {}).allow(list("ABCD")), {}
    for part in "ABCD":
        name = chosen.text(part, part)
        if name in variables:
            value = variables[name]
            with table.about("file"):
                found[part] = np.atleast_2d(
                    finite(value.toarray() if sparse.issparse(value) else value, name)
                )
        elif part != "D" or part in chosen:
            advice = "Name the variable under this key; save a MATLAB ss object as its four matrices."
            raise chosen.error(part, f"{unknown(name, variables, 'variable')} {advice}")
    A, B, C = (found[part] for part in "ABC")
    if A.shape != (len(B), C.shape[1]) or len(B) != C.shape[1]:
        shapes = f"A is {A.shape}, B is {B.shape} and C is {C.shape}"
        raise table.error("file", f"{shapes}; A must be square, with B's rows and C's columns.")
    D = found.get("D", np.zeros((1, 1)))
    if D.shape == (1, 1) and not D.any():
        D = np.zeros((len(C), B.shape[1]))
    if D.shape != (len(C), B.shape[1]):
        raise table.error("file", f"D is {D.shape}, but C and B make it {(len(C), B.shape[1])}.")
    return [A, B, C, D]


def _from_labelled(content: bytes, signals: list[str]) -> LinearSystem:
    """Read ``[A B; C D]``, in which a name that labels both a row and a column is a state."""
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    try:
        lines = [
            [cell.strip() for cell in line] for line in csv.reader(text.splitlines(), delimiter=delimiter)
        ]
    except csv.Error as error:
        raise InputError(f"It cannot be read as CSV: {error}.") from None
    lines = [line for line in lines if any(line)]
    if len(lines) < 2 or len(lines[0]) < 2:
        raise InputError("It needs a header that names the causes, then a named row for each response.")
    columns, rows = as_names(lines[0][1:], "column"), as_names([line[0] for line in lines[1:]], "row")
    values = np.array([_row(line, columns, decimal_comma=delimiter == ";") for line in lines[1:]])
    states = [name for name in rows if name in columns]
    if both := [name for name in states if name in signals]:
        raise InputError(
            f"{listing(both)} labels both a row and a column, which makes it a state and not a signal. "
            "Give the signal a row or a column of its own, under a name that no state has."
        )
    causes, responses = ([name for name in names if name not in states] for names in (columns, rows))
    whole = LinearSystem.static(values, columns, rows)
    A, B, C, D = (whole.select(r, c).D for r in (states, responses) for c in (states, causes))
    return LinearSystem(A, B, C, D, causes, responses)


def _row(line: list[str], columns: list[str], decimal_comma: bool) -> list[float]:
    if len(line) != len(columns) + 1:
        raise InputError(f"The row {line[0]!r} has {len(line) - 1} values for {len(columns)} columns.")
    values = []
    for column, cell in zip(columns, line[1:], strict=True):
        try:
            values.append(float(finite(cell.replace(",", ".") if decimal_comma else cell, column)))
        except ValueError:
            raise InputError(f"Row {line[0]!r}, column {column!r} holds {cell!r}; give a number.") from None
    return values
