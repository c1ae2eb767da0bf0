"""All that an engineer has decided about one unit's sensors."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from softsensor.core.errors import InputError
from softsensor.core.files import PathLike, decode, write_atomic
from softsensor.core.names import as_names, listing, positions, unknown
from softsensor.core.schema import read_toml, validated
from softsensor.historian.description import Description
from softsensor.historian.options import several
from softsensor.historian.reading import read_historian
from softsensor.historian.signals import fold
from softsensor.preparation.exclusions import Exclusion
from softsensor.preparation.prepared import PreparedData
from softsensor.preparation.training import prepare
from softsensor.project.file import DATA_KEYS, FORMAT, ONLY_FOR, ProjectFile, as_toml
from softsensor.project.options import FitOptions

if TYPE_CHECKING:
    from softsensor.cases import Study
    from softsensor.online import SoftSensor
    from softsensor.project.choice import ProjectComparison

# The keys that hold paths, with their attributes.
_PATHS = {"files": "files", "lab": "lab_files", "description": "description"}
Targets = str | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Project:
    """The sources, the preparation, the exclusions and each target's model, as kept in a project file.

    Make one with :meth:`load` or :meth:`start`. It never changes: :meth:`with_options` and :meth:`excluding`
    return a new one. Print it to see its file.

    See Also
    --------
    softsensor.historian.prepare : Explains the options of the data.

    Examples
    --------
    >>> project = Project.start("historian.csv", "lab.csv", "T95", where="Feed > 96", lab_delay="3h")
    >>> print(project.excluding(sample="S1234", reason="Wrong bottle"))
    format = 1
    <BLANKLINE>
    [data]
    files = ["historian.csv"]
    lab = ["lab.csv"]
    where = ["Feed > 96"]
    <BLANKLINE>
    [[exclude]]
    sample = "S1234"
    reason = "Wrong bottle"
    <BLANKLINE>
    [target.T95]
    lab_delay = "3h"
    <BLANKLINE>
    """

    tables: ProjectFile
    folder: Path
    # The file as it was loaded, whose comments and layout are kept.
    _loaded: tuple[ProjectFile, str] | None = None
    # Settings that wait for the files to show which target they are for.
    _unnamed: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a project file. A mistake in it is refused with its key."""
        tables = read_toml(path, ProjectFile, format=FORMAT)
        return cls(tables, Path(path).resolve().parent, (tables, decode(Path(path).read_bytes())))

    @classmethod
    def start(
        cls,
        files: PathLike | Sequence[PathLike],
        lab: PathLike | Sequence[PathLike] | None = None,
        targets: Targets = (),
        **options: Any,
    ) -> Self:
        """Return a new project on these exports. The other arguments are those of :meth:`with_options`."""
        tables = validated(ProjectFile, {"data": {"files": [str(path) for path in several(files)]}})
        return cls(tables, Path.cwd()).with_options(targets, lab=lab or None, **options)

    def __repr__(self) -> str:
        return self.text(self.folder)

    @property
    def targets(self) -> list[str]:
        """The names of the targets."""
        return list(self.tables.target)

    def with_options(self, targets: Targets = (), **options: Any) -> Self:
        """Return the project with other values for some keys. None removes a key, and a mapping adds to one.

        Parameters
        ----------
        targets : str or sequence of str, optional
            The targets that the settings are for, which are added if they are new. By default all.
        **options
            Keys of ``[data]``, with paths as seen from the working folder, and of ``[target.NAME]``. ``tags``
            is that of ``[data]``. ``bounds`` may be a mapping by target.
        """
        values = self.tables.values()
        known = [*DATA_KEYS, *FitOptions.model_fields]
        if strangers := [name for name in options if name not in known]:
            raise InputError(unknown(strangers[0], known, "option"))
        data = {name: value for name, value in options.items() if name in DATA_KEYS}
        for name in [name for name in _PATHS if data.get(name) is not None]:
            data[name] = _moved(data[name], name, Path.cwd(), self.folder)
        values["data"] = _merged(values["data"], data)
        settings = {name: value for name, value in options.items() if name not in data}
        tables, names = values.setdefault("target", {}), self.named(targets)
        if not names:
            return replace(
                self, tables=validated(ProjectFile, values), _unnamed={**self._unnamed, **settings}
            )
        settings = {**self._unnamed, **settings}
        by_target = settings.pop("bounds") if isinstance(settings.get("bounds"), Mapping) else {}
        positions(by_target, [*names, *tables], "target")
        for name in names:
            # The size of one kind of model says nothing about another.
            kind = str(settings.get("estimator", "")).lower()
            stale = {key: None for key in ("components", "max_tags") if kind and kind not in ONLY_FOR[key]}
            tables[name] = _merged(tables.get(name, {}), stale | settings)
        for name, ends in by_target.items():
            tables[name] = tables[name] | {"bounds": ends}
        return replace(self, tables=validated(ProjectFile, values), _unnamed={})

    def excluding(self, **exclusion: Any) -> Self:
        """Return the project with one more :class:`~softsensor.historian.Exclusion`, given by its keys."""
        added = [*self.tables.exclude, validated(Exclusion, exclusion)]
        return replace(self, tables=self.tables.replace(exclude=added))

    def prepare(self) -> PreparedData:
        """Read and prepare the files: for the project's targets, or without any for every analysis."""
        data, options = self.tables.data, self.tables.data.for_prepare()
        if data.description is not None:
            options["description"] = self._found(data.description)
        files, lab = ([self._found(path) for path in paths or ()] for paths in (data.files, data.lab_files))
        return prepare(
            files, lab or None, targets=self.targets or "*", exclusions=self.tables.exclude, **options
        )

    def how_read(self) -> tuple[tuple[str, ...], Description]:
        """Read the process data alone, and return the notes on it and its description."""
        data = self.tables.data
        described = None if data.description is None else self._found(data.description)
        about = read_historian(
            list(map(self._found, data.files)), description=described, **data.given()
        ).attrs
        return tuple(about["notes"]), Description.from_toml(about["file_description"])

    def compare(
        self,
        targets: Targets = (),
        *,
        study: "Study | PathLike | None" = None,
        allowed_offset: float | None = None,
        test_size: float = 0.5,
        n_jobs: int | None = None,
        random_state: int = 0,
    ) -> "ProjectComparison":
        """Compare the default estimators for some or all targets, as :func:`softsensor.compare` does.

        The result's ``project`` is this one with the chosen estimators, ready to :meth:`fit`.
        """
        from softsensor.project.choice import compare_project

        project, data, names = self._ready(targets)
        how = {"study": study, "allowed_offset": allowed_offset, "test_size": test_size, "n_jobs": n_jobs}
        return compare_project(project, data, names, random_state=random_state, **how)

    def fit(
        self, targets: Targets = (), out: PathLike | None = None, *, together: bool = False
    ) -> "dict[str, SoftSensor]":
        """Fit a sensor for each of some or all targets, and return them by target.

        Parameters
        ----------
        targets : str or sequence of str, optional
        out : path, optional
            Given ``"sensor.json"``, the sensor is saved there, with its report as ``sensor.report.html``.
            Several are saved as ``sensor-TARGET.json``. Each keeps the facts of the report as ``record_``.
        together : bool, default False
            Fit one sensor for all the targets, which must then have the same settings apart from bounds.
        """
        from softsensor.project.fitting import fit_sensor, save_sensor, sensor_files

        project, data, names = self._ready(targets)
        groups = {names[0]: names} if together else {name: [name] for name in names}
        sensors: dict[str, SoftSensor] = {}
        for group in groups.values():
            sensors |= dict.fromkeys(
                group, fit_sensor(data, {name: project.tables.target[name] for name in group})
            )
        for name, path in ({} if out is None else sensor_files(Path(out), list(groups))).items():
            save_sensor(sensors[name], path)
        return sensors

    def text(self, folder: PathLike) -> str:
        """Return the text of the project's file, with its paths as seen from ``folder``."""
        paths = {
            name: paths for name in _PATHS.values() if (paths := getattr(self.tables.data, name)) is not None
        }
        moved = {name: _moved(each, name, self.folder, Path(folder)) for name, each in paths.items()}
        return as_toml(self.tables.replace(data=self.tables.data.replace(**moved)), *self._loaded or ())

    def save(self, path: PathLike) -> None:
        """Write the project's file, whole or not at all. The comments of a loaded one are kept."""
        write_atomic(path, self.text(Path(path).resolve().parent))

    def inputs(self) -> list[Path]:
        """Return the paths that the project reads."""
        return [
            self._found(path) for name in _PATHS.values() for path in several(getattr(self.tables.data, name))
        ]

    def _found(self, path: str) -> Path:
        """Return a path of the file's, as short as it can be written from the working folder."""
        whole = self.folder / Path(path).expanduser()
        folder = (
            self.folder.relative_to(Path.cwd()) if self.folder.is_relative_to(Path.cwd()) else self.folder
        )
        # Only the file's own part of a glob is a pattern.
        return (folder if whole.exists() else Path(glob.escape(str(folder)))) / Path(path).expanduser()

    def named(self, targets: Targets) -> list[str]:
        """Return the project's own spelling of the targets, or all of them if none is named."""
        own = {fold(name): name for name in self.targets}
        given = as_names(targets, "target")
        return [name if name in self.targets else own.get(fold(name), name) for name in given] or self.targets

    def _ready(self, targets: Targets) -> tuple[Self, PreparedData, list[str]]:
        """Return the project with the targets in it, its data, and their names."""
        project = self.with_options(targets)
        data = project.prepare()
        if not project.targets:
            project = project.with_options(_only_analysis(data))
        if project.targets == ["*"]:
            every = dict.fromkeys(list(data.y) or [_only_analysis(data)], project.tables.target["*"])
            return replace(project, tables=project.tables.replace(target=every)), data, list(every)
        return project, data, project.named(targets)


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table with some keys changed. A limit for one tag leaves those for the others."""
    merged = dict(table)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = (
            {name: each for name, each in {**merged[key], **value}.items() if each is not None}
            if both
            else value
        )
    return merged


def _only_analysis(data: PreparedData) -> str:
    """Return the target that may go unnamed, because the laboratory file holds no other analysis."""
    if len(data.analyses) != 1:
        raise InputError(
            "Say what to estimate with --target NAME, or with [target.NAME] in a project. The choices are "
            f"{listing(data.analyses or data.X.columns, 30)}."
        )
    return data.analyses[0]


def _moved(paths: Any, key: str, source: Path, destination: Path) -> Any:
    """Return paths that are relative to the folder ``source`` as relative to ``destination``."""
    moved = []
    for path in map(str, several(paths)):
        if source.resolve() != destination.resolve() and not Path(path).expanduser().is_absolute():
            whole = source.resolve() / path
            same_drive = whole.drive == destination.resolve().drive
            path = Path(os.path.relpath(whole, destination.resolve()) if same_drive else whole).as_posix()
        moved.append(path)
    return moved[0] if key == "description" else moved
